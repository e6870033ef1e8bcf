//! Putting each part of a successor into scratch, and mapping it.
//!
//! Scratch is the only memory that the load may write to. [`ScratchSizes`] works out beforehand how
//! much is needed at most, so the [`Loader`] cannot run out halfway.
#![forbid(unsafe_code)]

use core::ops::Range;

use bootloader_api::info::MemoryRegion;
use elf::abi::{PF_W, PF_X, PT_GNU_RELRO};
use elf::segment::ProgramHeader;

use super::file::{Kernel, addresses};
use super::jump::{self, Jump};
use super::layout::Layout;
use super::tables::{Mapping, Tables};
use super::{Successor, boot_info};
use crate::area::{Area, PAGE, whole_pages};
use crate::error::Error;
use crate::machine::Machine;
use crate::paging::{DATA, HUGE, HUGE_PAGE, NO_EXECUTE, WRITABLE};

/// Upper bounds on the scratch that a successor takes, in bytes.
pub struct ScratchSizes {
    pub total: u64,
    /// The part of `total` that is for page tables.
    tables: u64,
}

impl ScratchSizes {
    /// Adds up the sizes for `kernel`, with a memory map that is made from that many `regions`.
    pub fn of(kernel: &Kernel<'_>, machine: &Machine, regions: usize) -> Self {
        let segments = kernel.segments().map(|it| it.p_vaddr % PAGE + it.p_memsz);
        let boot_info = PAGE + boot_info::size_for(regions);
        let copied = segments.chain([kernel.config.kernel_stack_size, boot_info, jump::SIZE]);
        let framebuffer = machine.framebuffer.map(|screen| screen.info.byte_len as u64);
        let ramdisk = machine.ramdisk.as_ref().map(|range| range.end - range.start);

        // The tables start with their root, and the total with the `setup_data` page and the copy
        // of the file.
        let mut sizes = Self { tables: PAGE, total: PAGE + whole_pages(kernel.file.len() as u64) };
        for size in copied {
            sizes.total += whole_pages(size);
            sizes.tables += Tables::size_for(size, PAGE);
        }
        for size in framebuffer.into_iter().chain(ramdisk) {
            sizes.tables += Tables::size_for(size, PAGE);
        }
        sizes.tables += Tables::size_for(machine.top(), HUGE_PAGE);
        sizes.total += sizes.tables;
        sizes
    }
}

pub struct Loader<'a, 'b> {
    kernel: &'b Kernel<'b>,
    machine: &'b Machine,
    /// The part of scratch that is still unused.
    scratch: Area<'a>,
    tables: Tables<'a>,
}

impl<'a, 'b> Loader<'a, 'b> {
    pub fn new(
        kernel: &'b Kernel<'b>,
        machine: &'b Machine,
        mut scratch: Area<'a>,
        sizes: ScratchSizes,
    ) -> Self {
        Self { kernel, machine, tables: Tables::new(scratch.take(sizes.tables)), scratch }
    }

    /// Loads the successor. `write_map` writes its memory map, and is given enough room for one
    /// that is made from that many `regions`.
    pub fn load(
        mut self,
        regions: usize,
        write_map: impl FnOnce(&mut [MemoryRegion]) -> &mut [MemoryRegion],
    ) -> Result<Successor<'a>, Error> {
        let (kernel, info_size) = (self.kernel, boot_info::size_for(regions));
        let layout = Layout::new(kernel, self.machine, info_size)?;
        for segment in kernel.segments() {
            self.load_segment(&segment, layout.bias)?;
        }
        let stack_size = kernel.config.kernel_stack_size;
        let (stack, stack_bottom) =
            (self.scratch.take(stack_size), layout.guard.wrapping_add(PAGE));
        self.map_data("stack", stack_bottom, stack.range())?;
        self.map_machine(&layout)?;

        // The successor gets a copy of its whole file, since a kernel may look for its symbols
        // there.
        let file = self.scratch.split_off(kernel.file.len() as u64);
        file.bytes[..kernel.file.len()].copy_from_slice(kernel.file);
        let offset = layout.boot_info % PAGE;
        let info = self.scratch.take(offset + info_size);
        self.map_data("BootInfo", layout.boot_info - offset, info.range())?;
        let builder =
            boot_info::Builder { kernel, machine: self.machine, layout: &layout, file: file.addr };
        let map = builder.write(&mut info.bytes[offset as usize..], write_map)?;

        if self.tables.is_mapped(layout.guard) {
            let cause = "something else lies in its guard page";
            return Err(Error::BadMapping { what: "stack", addr: layout.guard, cause });
        }
        // The trampoline's page also holds the successor's first GDT. So it goes to the address at
        // which this kernel had its first GDT, unless the successor uses that address.
        let is_free = |virt: &u64| *virt != layout.guard && !self.tables.is_mapped(*virt);
        let elsewhere = (20..47).map(|bit| (1 << bit) + self.machine.gdt_page % HUGE_PAGE);
        let virt = [self.machine.gdt_page].into_iter().chain(elsewhere).find(is_free);
        let virt = virt.ok_or(Error::Unsupported("it leaves no address for its first GDT"))?;
        let jump = Jump {
            trampoline: jump::prepare(self.scratch.take(jump::SIZE), &mut self.tables, virt)?,
            root: self.tables.root(),
            stack_top: stack_bottom.wrapping_add(stack_size) / 16 * 16,
            entry: layout.bias.wrapping_add(kernel.entry()),
            boot_info: layout.boot_info,
        };
        if let Some(virt) = layout.recursive {
            self.tables.map_recursively(virt)?;
        }
        Ok(Successor { jump, map })
    }

    fn load_segment(&mut self, segment: &ProgramHeader, bias: u64) -> Result<(), Error> {
        let offset = segment.p_vaddr % PAGE;
        let area = self.scratch.take(offset + segment.p_memsz);
        self.kernel.write_segment(segment, bias, &mut area.bytes[offset as usize..]);

        // The range RELRO is written only by relocations. Those are applied, so it is mapped
        // read-only.
        let relro = self.kernel.headers(PT_GNU_RELRO).next().map_or(0..0, |it| addresses(&it));
        for frame in area.range().step_by(PAGE as usize) {
            let page = segment.p_vaddr - offset + (frame - area.addr);
            let is_relro = page < relro.end && relro.start < page.saturating_add(PAGE);
            let write = if segment.p_flags & PF_W != 0 && !is_relro { WRITABLE } else { 0 };
            let execute = if segment.p_flags & PF_X != 0 { 0 } else { NO_EXECUTE };
            self.tables.map(Mapping {
                what: "segments",
                virt: bias.wrapping_add(page),
                frames: frame..frame + PAGE,
                flags: write | execute,
            })?;
        }
        Ok(())
    }

    /// Maps the framebuffer, the ramdisk and all physical memory. None of them is copied to
    /// scratch.
    fn map_machine(&mut self, layout: &Layout) -> Result<(), Error> {
        let machine = self.machine;
        if let Some((screen, virt)) = machine.framebuffer.zip(layout.framebuffer) {
            let end = screen.addr + screen.info.byte_len as u64;
            self.map_data("framebuffer", virt, screen.addr..end)?;
        }
        if let Some((frames, virt)) = machine.ramdisk.clone().zip(layout.ramdisk) {
            self.map_data("ramdisk", virt, frames)?;
        }
        self.tables.map(Mapping {
            what: "physical memory",
            virt: layout.physical_memory,
            frames: 0..machine.top(),
            flags: DATA | HUGE,
        })
    }

    fn map_data(&mut self, what: &'static str, virt: u64, frames: Range<u64>) -> Result<(), Error> {
        self.tables.map(Mapping { what, virt, frames, flags: DATA })
    }
}
