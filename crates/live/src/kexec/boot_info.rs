//! Writing the successor's `BootInfo`, and its memory map directly after it.
//!
//! A `BootInfo` contains pointers, which have to be valid under the successor's page tables. The
//! running kernel writes it through another mapping, and so must never follow them.

use bootloader_api::BootInfo;
use bootloader_api::info::{FrameBuffer, MemoryRegion, MemoryRegions, TlsTemplate};
use elf::abi::PT_TLS;

use super::file::Kernel;
use super::layout::Layout;
use crate::area::{PAGE, as_regions};
use crate::error::Error;
use crate::machine::Machine;
use crate::map;
use crate::paging::index;

/// The most bytes that a `BootInfo` and a map made from that many `regions` can take.
pub fn size_for(regions: usize) -> u64 {
    size_of::<BootInfo>() as u64 + map::size_for(regions)
}

/// All that goes into the `BootInfo`, except for the memory map.
pub struct Builder<'a> {
    pub kernel: &'a Kernel<'a>,
    pub machine: &'a Machine,
    pub layout: &'a Layout,
    /// The physical address of the copy of the kernel's file.
    pub file: u64,
}

impl Builder<'_> {
    /// Writes the `BootInfo` to `room`, which the successor sees at `layout.boot_info`. `write_map`
    /// fills in the memory map, which is also returned.
    pub fn write<'a>(
        &self,
        room: &'a mut [u8],
        write_map: impl FnOnce(&mut [MemoryRegion]) -> &mut [MemoryRegion],
    ) -> Result<&'a [MemoryRegion], Error> {
        let addr = self.layout.boot_info;
        if !addr.is_multiple_of(align_of::<BootInfo>() as u64) {
            let cause = "the address is not a multiple of 8";
            return Err(Error::BadMapping { what: "BootInfo", addr, cause });
        }
        let (head, rest) = room.split_at_mut(size_of::<BootInfo>());
        let map = write_map(as_regions(rest));
        let slice = [addr + head.len() as u64, map.len() as u64];
        // SAFETY: `MemoryRegions` is a pointer and a length, and only the successor follows the
        // pointer. `head` has the size and the alignment of a `BootInfo`.
        unsafe {
            let regions = core::mem::transmute::<[u64; 2], MemoryRegions>(slice);
            head.as_mut_ptr().cast::<BootInfo>().write(self.boot_info(regions));
        }
        Ok(map)
    }

    fn boot_info(&self, regions: MemoryRegions) -> BootInfo {
        let Self { kernel, machine, layout, file } = *self;
        let mut info = BootInfo::new(regions);
        if let Some((screen, virt)) = machine.framebuffer.zip(layout.framebuffer) {
            // SAFETY: only the successor uses this framebuffer, and has it mapped at `virt`.
            info.framebuffer = Some(unsafe { FrameBuffer::new(virt, screen.info) }).into();
        }
        if let Some(tls) = kernel.headers(PT_TLS).next() {
            let start_addr = layout.bias.wrapping_add(tls.p_vaddr);
            let template =
                TlsTemplate { start_addr, file_size: tls.p_filesz, mem_size: tls.p_memsz };
            info.tls_template = Some(template).into();
        }
        info.physical_memory_offset = Some(layout.physical_memory).into();
        info.recursive_index = layout.recursive.map(|virt| index(virt, 3) as u16).into();
        info.rsdp_addr = machine.rsdp.into();
        info.ramdisk_addr = layout.ramdisk.into();
        info.ramdisk_len = machine.ramdisk.as_ref().map_or(0, |range| range.end - range.start);
        info.kernel_addr = file;
        info.kernel_len = kernel.file.len() as u64;
        info.kernel_image_offset = layout.bias;
        info.kernel_stack_bottom = layout.guard.wrapping_add(PAGE);
        info.kernel_stack_len = kernel.config.kernel_stack_size;
        info
    }
}
