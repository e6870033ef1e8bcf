//! Choosing the successor's virtual addresses.
//!
//! A kernel should find its parts at the same addresses after a kexec as after a cold boot, so this
//! module follows the bootloader's rule. A part has either a fixed address or a dynamic one. Each
//! dynamic part gets the first *slots*, which are entries of the root page table, that no other
//! part touches.
#![forbid(unsafe_code)]

use bootloader_api::config::Mapping;

use super::file::Kernel;
use crate::area::PAGE;
use crate::error::Error;
use crate::machine::Machine;
use crate::paging::index;

/// The bytes that one entry of the root table maps, which is 512 GiB.
pub const SLOT_SIZE: u64 = 1 << 39;

/// The virtual address of each part of a successor.
pub struct Layout {
    /// The amount that is added to each address in the successor's file.
    pub bias: u64,
    /// The unmapped page below the stack, which catches an overflow.
    pub guard: u64,
    pub framebuffer: Option<u64>,
    pub ramdisk: Option<u64>,
    pub physical_memory: u64,
    pub recursive: Option<u64>,
    pub boot_info: u64,
}

impl Layout {
    pub fn new(kernel: &Kernel<'_>, machine: &Machine, info_size: u64) -> Result<Self, Error> {
        let (mappings, extent) = (kernel.config.mappings, kernel.extent());
        let part = |mapping, size| Part { mapping, size };
        let code = match kernel.is_position_independent() {
            true => mappings.kernel_base,
            false => Mapping::FixedAddress(extent.start),
        };
        let code = part(code, extent.end - extent.start);
        let stack = part(mappings.kernel_stack, PAGE + kernel.config.kernel_stack_size);
        let framebuffer =
            machine.framebuffer.map(|it| part(mappings.framebuffer, it.info.byte_len as u64));
        let ramdisk =
            machine.ramdisk.as_ref().map(|it| part(mappings.ramdisk_memory, it.end - it.start));
        let physical = part(mappings.physical_memory.unwrap_or(Mapping::Dynamic), machine.top());
        let recursive = mappings.page_table_recursive.map(|it| part(it, SLOT_SIZE));
        let boot_info = part(mappings.boot_info, info_size);

        let mut slots = Slots([false; 512]);
        // The bootloader identity-maps RAM and the framebuffer for its own use, and so never gives
        // their slots to a dynamic part.
        slots.mark(0, machine.top());
        if let Some(screen) = machine.framebuffer {
            slots.mark(screen.addr, screen.info.byte_len as u64);
        }
        let optional = [framebuffer, ramdisk, recursive].into_iter().flatten();
        for part in optional.chain([code, stack, physical, boot_info]) {
            if let Mapping::FixedAddress(addr) = part.mapping {
                slots.mark(addr, part.size);
            }
        }
        if let Some(last_before) = mappings.dynamic_range_start.and_then(|it| it.checked_sub(PAGE))
        {
            slots.0[..=index(last_before, 3)].fill(true);
        }
        if let Some(first_after) = mappings.dynamic_range_end.and_then(|it| it.checked_add(PAGE)) {
            slots.0[index(first_after, 3)..].fill(true);
        }

        let bias = match mappings.kernel_base {
            Mapping::FixedAddress(addr) => addr,
            Mapping::Dynamic => slots.place(code)?.wrapping_sub(extent.start),
        };
        slots.mark(bias.wrapping_add(extent.start), code.size);
        Ok(Self {
            bias,
            guard: slots.place(stack)?,
            framebuffer: framebuffer.map(|part| slots.place(part)).transpose()?,
            ramdisk: ramdisk.map(|part| slots.place(part)).transpose()?,
            physical_memory: slots.place(physical)?,
            recursive: recursive.map(|part| slots.place(part)).transpose()?,
            boot_info: slots.place(boot_info)?,
        })
    }
}

/// Something that needs `size` bytes of virtual addresses.
#[derive(Clone, Copy)]
struct Part {
    mapping: Mapping,
    size: u64,
}

/// For each entry of the root table, whether it is in use.
struct Slots([bool; 512]);

impl Slots {
    fn mark(&mut self, addr: u64, size: u64) {
        for slot in index(addr, 3)..=index(addr.saturating_add(size.saturating_sub(1)), 3) {
            self.0[slot] = true;
        }
    }

    /// Returns the address of `part`. A dynamic part takes the first run of free slots that holds
    /// it.
    fn place(&mut self, part: Part) -> Result<u64, Error> {
        if let Mapping::FixedAddress(addr) = part.mapping {
            return Ok(addr);
        }
        let count = part.size.div_ceil(SLOT_SIZE).max(1) as usize;
        let first = self.0.windows(count).position(|slots| !slots.contains(&true));
        let first = first.ok_or(Error::Unsupported("its dynamic range has no room left"))?;
        self.0[first..][..count].fill(true);
        // In a valid virtual address, the upper 16 bits are copies of bit 47.
        Ok((((first as u64 * SLOT_SIZE) << 16).cast_signed() >> 16).cast_unsigned())
    }
}
