//! Loading a successor, and jumping to it.
//!
//! The successor is an ordinary kernel that expects to be started by the `bootloader` crate. So the
//! running kernel has to set up all that the bootloader would. `file` checks the ELF file, `layout`
//! chooses virtual addresses, and `loader` fills scratch with the help of `tables` and `boot_info`.
//! Any of those steps may fail, and none writes outside scratch. Only `jump` cannot be undone.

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
use crate::metadata::find_metadata_area;

/// A kernel that is loaded and ready to be entered. Dropping it cancels the kexec.
///
/// It borrows the [`Live`], because its memory map is final and nothing more can be kept or
/// forgotten. The data that is kept can still be written to until the jump.
pub struct Successor<'a> {
    jump: Jump,
    map: &'a [MemoryRegion],
}

impl Live {
    /// Loads the kernel in the ELF `file`, and jumps to it. This returns only with an error, and
    /// the running kernel can then go on as before.
    ///
    /// # Safety
    /// 1. The conditions of [`Successor::jump`] hold.
    pub unsafe fn kexec(&mut self, file: &[u8]) -> Result<Infallible, Error> {
        let successor = self.load(file)?;
        // SAFETY: the caller's promises are passed on.
        unsafe { successor.jump() }
    }

    /// Loads the kernel in the ELF `file`, which is the half of a kexec that can fail. Calling this
    /// and [`Successor::jump`] separately lets a kernel stop its devices only once the jump is
    /// certain.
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
        // The successor needs room for a metadata area of its own. Without one its start would
        // fail, and it could not reach what is kept.
        find_metadata_area(successor.map)?;
        Ok(successor)
    }
}

impl Successor<'_> {
    /// The memory map that the successor will get.
    pub fn memory_regions(&self) -> &[MemoryRegion] {
        self.map
    }

    /// Enters the successor. This turns interrupts off, and replaces the page tables and the GDT.
    ///
    /// # Safety
    /// 1. No device does DMA, unless to memory that is kept.
    /// 2. No other CPU runs: each was never started, or has been sent an INIT.
    /// 3. No NMI is due, such as from a watchdog.
    /// 4. No function on the call stack has a `&mut` to kept data as a parameter. The compiler
    ///    assumes that nobody else reads that data during the call, and may leave out a write.
    pub unsafe fn jump(self) -> ! {
        // SAFETY: `self` borrows scratch, so nothing has changed there since the load. The caller
        // promises the rest.
        unsafe { self.jump.run() }
    }
}

/// The regions of `map` as the successor is to see them: RAM that is `preserved` has the kind
/// `Bootloader`, and all other RAM is `Usable`.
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
    // SAFETY: the running kernel's loader has left the file there. The kernel's statics may lie in
    // it, but only the headers, the configuration and the relocations are read, which never change.
    let file = unsafe { machine.bytes(start, end - start) };
    Kernel::parse(file)
        .map_or(0, |kernel| ScratchSizes::of(&kernel, machine, machine.map.len()).total)
}
