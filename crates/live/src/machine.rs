//! The facts about the machine that each successor has to be told.
//!
//! The bootloader runs only on the cold boot, so each kernel has to pass on what it found: the
//! memory map, the framebuffer, the ramdisk and the ACPI tables. A `BootInfo` gives some of them by
//! virtual addresses, which mean nothing to a successor. This module translates those into physical
//! ones.

use core::arch::asm;
use core::ops::Range;

use bootloader_api::BootInfo;
use bootloader_api::info::{FrameBufferInfo, MemoryRegion};

use crate::area::PAGE;
use crate::error::Error;
use crate::paging::{ADDRESS, HUGE, PRESENT, index};

pub struct Machine {
    /// The virtual address at which this kernel has mapped all physical memory.
    pub offset: u64,
    /// The memory map that this kernel was started with, sorted by address.
    pub map: &'static [MemoryRegion],
    pub framebuffer: Option<Framebuffer>,
    /// The physical addresses of the ramdisk.
    pub ramdisk: Option<Range<u64>>,
    /// The physical address of the RSDP, which leads to the ACPI tables.
    pub rsdp: Option<u64>,
    /// The physical addresses of the running kernel's ELF file.
    pub file: Range<u64>,
    /// The virtual address of the page with the GDT that the kernel was started with.
    pub gdt_page: u64,
}

#[derive(Clone, Copy)]
pub struct Framebuffer {
    /// The physical address of the pixels.
    pub addr: u64,
    pub info: FrameBufferInfo,
}

impl Machine {
    /// Reads the facts from `info`, whose virtual addresses have to be still mapped. `map` is a
    /// sorted copy of its memory map.
    pub fn new(info: &BootInfo, offset: u64, map: &'static [MemoryRegion]) -> Result<Self, Error> {
        let mut machine = Self {
            offset,
            map,
            framebuffer: None,
            ramdisk: None,
            rsdp: info.rsdp_addr.into(),
            file: info.kernel_addr..info.kernel_addr + info.kernel_len,
            gdt_page: gdt_page(),
        };
        if let Some(framebuffer) = info.framebuffer.as_ref() {
            let addr = machine.translate(framebuffer.buffer().as_ptr() as u64);
            let addr = addr.ok_or(Error::Unmapped("framebuffer"))?;
            machine.framebuffer = Some(Framebuffer { addr, info: framebuffer.info() });
        }
        if let Some(virt) = info.ramdisk_addr.into_option().filter(|_| info.ramdisk_len > 0) {
            let addr = machine.translate(virt).ok_or(Error::Unmapped("ramdisk"))?;
            machine.ramdisk = Some(addr..addr + info.ramdisk_len);
        }
        Ok(machine)
    }

    /// The end of the physical memory that the bootloader maps. That covers every region of the
    /// memory map, and at least the first 4 GiB.
    pub fn top(&self) -> u64 {
        self.map.iter().map(|region| region.end).fold(1 << 32, u64::max)
    }

    /// The `len` bytes at the physical address `addr`.
    ///
    /// # Safety
    /// 1. `len` bytes of RAM lie at `addr`, and nothing changes them while they are in use.
    pub unsafe fn bytes(&self, addr: u64, len: u64) -> &'static [u8] {
        // SAFETY: all RAM is mapped, and the caller promises that the bytes are RAM and do not
        // change.
        unsafe { core::slice::from_raw_parts(self.pointer(addr), len as usize) }
    }

    /// The virtual address of the physical address `addr`.
    pub fn pointer(&self, addr: u64) -> *mut u8 {
        self.offset.wrapping_add(addr) as *mut u8
    }

    /// Finds the physical address of `virt` by walking the page tables that are in use.
    fn translate(&self, virt: u64) -> Option<u64> {
        let mut entry: u64;
        // SAFETY: a kernel that has a `BootInfo` runs in ring 0.
        unsafe { asm!("mov {}, cr3", out(reg) entry) };
        for level in (0..4).rev() {
            let table = self.pointer(entry & ADDRESS).cast::<u64>();
            // SAFETY: page tables lie in RAM, which is mapped.
            entry = unsafe { table.add(index(virt, level)).read_volatile() };
            let size = PAGE << (9 * level);
            if entry & PRESENT == 0 {
                break;
            } else if level == 0 || entry & HUGE != 0 {
                return Some((entry & ADDRESS & !(size - 1)) + virt % size);
            }
        }
        None
    }
}

/// The virtual address of the page that holds the present GDT. Outside ring 0, as in a test on the
/// host, `sgdt` may fault, so the result there is 0.
fn gdt_page() -> u64 {
    let selector: u16;
    let mut pointer = [0; 10];
    // SAFETY: `mov` only reads CS, and `sgdt` writes the ten bytes of `pointer`.
    unsafe {
        asm!("mov {:x}, cs", out(reg) selector);
        if selector & 3 == 0 {
            asm!("sgdt [{}]", in(reg) &raw mut pointer);
        }
    }
    let [_, _, base @ ..] = pointer;
    u64::from_le_bytes(base) / PAGE * PAGE
}
