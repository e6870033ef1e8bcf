//! The vmalloc area, in which scattered blocks are mapped one after the other.
//!
//! A large buffer need not be contiguous in physical memory if the page tables make it look so. Linux
//! hands such buffers over, so Baton has to be able to map them too.

use core::ptr::NonNull;

use baton_boot::paging::Access;
use baton_mem::{AddressSpace, AllocError, Block, Frame, Memory, Order};
use spin::mutex::SpinMutex;
use x86_64::instructions::tlb;

use crate::arch::paging::with_tables;
use crate::heap;

/// The area starts far above any RAM, and leaves the last 512 GiB of the lower half to additions.
const VMALLOC_START: u64 = 1 << 46;
pub const VMALLOC_END: u64 = (1 << 47) - (1 << 39);

/// The kernel's vmalloc area.
pub static VMALLOC: Vmalloc = Vmalloc { next: SpinMutex::new(VMALLOC_START) };

/// Hands out each address once, with an unmapped gap after every area.
pub struct Vmalloc {
    next: SpinMutex<u64>,
}

// SAFETY: each mapping gets addresses of its own, and only `unmap` changes them.
unsafe impl AddressSpace for Vmalloc {
    fn serves(&self, memory: &Memory) -> bool {
        heap::page_source().is_some_and(|source| core::ptr::eq(source, memory))
    }

    fn map(&self, blocks: &[Block]) -> Result<NonNull<u8>, AllocError> {
        let memory = heap::page_source().ok_or(AllocError::OutOfMemory)?;
        let order = blocks
            .first()
            .map(|first| first.order())
            .filter(|order| blocks.iter().all(|block| block.order() == *order));
        let size = order.ok_or(AllocError::BadSize)?.bytes();
        let bytes = size * blocks.len() as u64;
        let mut next = self.next.lock();
        let start = next.next_multiple_of(size);
        let area = NonNull::new(start as *mut u8)
            .filter(|_| start + bytes < VMALLOC_END)
            .ok_or(AllocError::OutOfMemory)?;
        let mut source = || Ok(memory.alloc_folio(Order::PAGE)?.into_raw().frame());
        for (virt, block) in (start..).step_by(size as usize).zip(blocks) {
            if let Err(error) =
                with_tables(|tables| tables.map(virt, block.span(), Access::Data, &mut source))
            {
                // SAFETY: nobody has been told of this mapping.
                unsafe { self.unmap(area, bytes) };
                return Err(error);
            }
        }
        *next = start + bytes + size;
        Ok(area)
    }

    unsafe fn unmap(&self, start: NonNull<u8>, bytes: u64) {
        let Some(memory) = heap::page_source() else { return };
        // SAFETY: tables in the vmalloc area came from `memory`, and these are no longer linked.
        let mut free = |table: Frame| unsafe { memory.free(table.span()) };
        with_tables(|tables| tables.unmap(start.as_ptr() as u64, bytes, &mut free));
        tlb::flush_all();
    }
}
