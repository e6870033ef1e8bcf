//! Loading a successor as the bootloader would, and entering it.

mod boot_info;
mod file;
mod jump;
mod layout;
mod loader;
mod tables;

use core::convert::Infallible;
use core::ops::Range;

use bootloader_api::info::MemoryRegion;
use bootloader_api::info::MemoryRegionKind::{Bootloader, Usable};

use self::file::Kernel;
use self::jump::Jump;
use self::loader::{Loader, ScratchSizes};
use crate::area::PAGE;
use crate::bitmap::Bitmap;
use crate::error::Error;
use crate::live::Live;
use crate::machine::Machine;
use crate::map::{self, HANDOVER, region};
use crate::start::find_metadata_area;

/// A kernel that is ready to be entered. Dropping it changes nothing.
///
/// It borrows the [`Live`], so the names stay as they are. What is kept can be written to until
/// the jump.
pub struct Successor<'a> {
    jump: Jump,
    map: &'a [MemoryRegion],
}

impl Live {
    /// Loads the kernel in the ELF `file`, and jumps to it. It returns only with an error, and then
    /// nothing has been given up.
    ///
    /// # Safety
    /// 1. The terms of [`Successor::jump`] hold.
    pub unsafe fn kexec(&mut self, file: &[u8]) -> Result<Infallible, Error> {
        let successor = self.load(file)?;
        // SAFETY: the caller's promises are passed on.
        unsafe { successor.jump() }
    }

    /// The half of a kexec that can fail. Use it to stop devices only once the jump is certain.
    pub fn load(&mut self, file: &[u8]) -> Result<Successor<'_>, Error> {
        let kernel = Kernel::parse(file)?;
        if self.hops() == 0 && file.as_ptr() == self.machine.pointer(self.machine.file.start) {
            return Err(Error::BadFile(
                "the running kernel has its statics in it, and has changed them",
            ));
        } else if !self.outgoing.is_intact() {
            return Err(Error::DamagedHandover("something has written to this kernel's books"));
        }
        let count = regions(self.machine.map, &self.outgoing.preserved()).count();
        let sizes = ScratchSizes::of(&kernel, &self.machine, count);
        if sizes.total > self.scratch.size() {
            return Err(Error::ScratchTooSmall { needed: sizes.total, size: self.scratch.size() });
        }

        let mut scratch = self.scratch.reborrow();
        let whole_scratch = scratch.range();
        let setup_data = scratch.take(PAGE);
        let overrides = [
            region(setup_data.range(), HANDOVER),
            region(whole_scratch, Bootloader),
            region(self.metadata.clone(), Bootloader),
        ];
        self.outgoing.write_setup_data(setup_data);
        let preserved = self.outgoing.preserved();
        let loader = Loader::new(&kernel, &self.machine, scratch, sizes);
        let successor = loader.load(count, |room| {
            map::write(room, regions(self.machine.map, &preserved), &overrides)
        })?;
        // Without them, the successor could not reach what is kept.
        find_metadata_area(successor.map)?;
        Ok(successor)
    }
}

impl Successor<'_> {
    /// The memory map that it will get.
    pub fn memory_regions(&self) -> &[MemoryRegion] {
        self.map
    }

    /// Enters it. This turns interrupts off, and replaces the page tables and the GDT.
    ///
    /// # Safety
    /// 1. No device does DMA, unless to memory that is kept.
    /// 2. No other CPU runs: each was never started, or has been sent an INIT.
    /// 3. No NMI is due, such as from a watchdog.
    /// 4. No function that has led here has a `&mut` to something kept as a parameter. The compiler
    ///    takes it that nobody else reads through that, and may leave a write to it out.
    pub unsafe fn jump(self) -> ! {
        // SAFETY: the borrow has kept scratch as it was loaded, and the caller vouches for the rest.
        unsafe { self.jump.run() }
    }
}

/// `map`, with all RAM `Usable` that is not `preserved`.
fn regions(map: &[MemoryRegion], preserved: &Bitmap<'_>) -> impl Iterator<Item = MemoryRegion> {
    map.iter().flat_map(|old| {
        let ram = if map::is_ram(old) { old.start..old.end } else { 0..0 };
        let pieces = preserved.runs(ram).map(|run| {
            let kind = if preserved.has(run.start) { Bootloader } else { Usable };
            region(run, kind)
        });
        pieces.chain((!map::is_ram(old)).then_some(*old))
    })
}

/// How much scratch the running kernel would need as a successor, or 0 if it could not be one.
pub fn scratch_for_running(machine: &Machine) -> u64 {
    let Range { start, end } = machine.file;
    if start == end {
        return 0;
    }
    // SAFETY: its loader has left the file there. Only the headers are read, which never change.
    let file = unsafe { machine.bytes(start, end - start) };
    Kernel::parse(file)
        .map_or(0, |kernel| ScratchSizes::of(&kernel, machine, machine.map.len()).total)
}
