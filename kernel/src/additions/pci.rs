//! Access to PCI devices.
//!
//! The core drives no PCI device, but the host link and the devices for programs both do. They
//! share this code, which reads and writes configuration space and maps a device's registers.

use alloc::alloc::{Layout, alloc_zeroed};

use baton_boot::paging::Access;
use baton_mem::{AllocError, Frame, PAGE_SIZE, Span};
use x86_64::instructions::port::Port;

use crate::arch::paging;

/// A word in the configuration space of a function on bus 0.
#[derive(Clone, Copy)]
pub struct Register {
    /// The device's number times eight, plus the number of the function within the device.
    pub function: u8,
    pub offset: u8,
}

impl Register {
    /// The value that selects this register when it is written to the PC's address port.
    pub fn address(self) -> u32 {
        u32::from_be_bytes([0x80, 0, self.function, self.offset])
    }

    pub fn read(self) -> u32 {
        // SAFETY: reading configuration space has no effect.
        unsafe { self.select().read() }
    }

    /// # Safety
    /// 1. The write moves no base address register (BAR) for good, and allows no DMA to memory that
    ///    is not the device's.
    pub unsafe fn write(self, value: u32) {
        // SAFETY: the caller vouches for the effect of the write.
        unsafe { self.select().write(value) }
    }

    fn select(self) -> Port<u32> {
        // SAFETY: this only chooses the register that the data port stands for.
        unsafe { Port::new(0xcf8).write(self.address()) };
        Port::new(0xcfc)
    }
}

/// Maps a device's registers at their own address, for good.
pub fn map_registers(addr: u64, len: u64) -> Option<*mut u8> {
    let span = Span::covering(addr, len).filter(|_| addr != 0)?;
    paging::with_tables(|tables| tables.map(span.addr(), span, Access::Device, &mut leak_page))
        .ok()?;
    Some(addr as *mut u8)
}

/// Allocates a page that is never freed. It comes from the heap, which works even in rescue mode.
fn leak_page() -> Result<Frame, AllocError> {
    let layout = Layout::from_size_align(PAGE_SIZE as usize, PAGE_SIZE as usize).expect("a page");
    // SAFETY: the layout is not empty.
    let page = unsafe { alloc_zeroed(layout) };
    Frame::at(page as u64).filter(|_| !page.is_null()).ok_or(AllocError::OutOfMemory)
}
