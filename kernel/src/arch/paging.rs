//! The kernel's address space: physical memory at its own address, and the vmalloc area.

use core::arch::x86_64::__cpuid;
use core::ptr::NonNull;

use baton_boot::paging::{Access, Mode, PageTables, TableSource};
use baton_mem::{AddressSpace, AllocError, Block, Frame, Order, Span, SpanSet};
use spin::Once;
use spin::mutex::SpinMutex;
use x86_64::instructions::tlb;
use x86_64::registers::control::{Cr0, Cr0Flags, Cr4, Cr4Flags, Efer, EferFlags};

use super::layout;
use crate::heap;

/// 64 TiB in the lower half, far above any RAM.
const VMALLOC_START: u64 = 1 << 46;
const VMALLOC_END: u64 = 1 << 47;

static TABLES: Once<SpinMutex<PageTables>> = Once::new();

/// The kernel's vmalloc area.
pub static VMALLOC: Vmalloc = Vmalloc { next: SpinMutex::new(VMALLOC_START) };

/// The paging mode that the CPU is in.
pub fn mode() -> Mode {
    Mode {
        five_levels: Cr4::read_raw() & Cr4Flags::L5_PAGING.bits() != 0,
        giant_pages: __cpuid(0x8000_0001).edx & 1 << 26 != 0,
    }
}

/// Leaves the loader's page tables for the kernel's own, and returns what these map.
///
/// # Safety
/// `source` gives pages that nothing else uses, and `memory` includes them and the image.
pub unsafe fn init(mut memory: SpanSet, source: TableSource<'_>) -> Result<SpanSet, AllocError> {
    memory.remove(layout::NULL_PAGE);
    layout::guards().into_iter().for_each(|guard| memory.remove(guard));
    // SAFETY: the caller vouches for the pages, and memory is identity-mapped before and after.
    let mut tables = unsafe { PageTables::new(mode(), 0, source) }?;
    // Whatever is mapped first keeps its access.
    let image = [(layout::code(), Access::Code), (layout::rodata(), Access::ReadOnly)];
    for (span, access) in image.into_iter().chain(memory.iter().map(|span| (span, Access::Data))) {
        tables.map(span.addr(), span, access, source)?;
    }
    // SAFETY: the new tables map the running code and all its data at the same addresses.
    unsafe {
        Efer::update(|flags| flags.insert(EferFlags::NO_EXECUTE_ENABLE));
        core::arch::asm!("mov cr3, {}", in(reg) tables.root());
        Cr0::update(|flags| flags.insert(Cr0Flags::WRITE_PROTECT));
    }
    TABLES.call_once(|| SpinMutex::new(tables));
    Ok(memory)
}

fn with_tables<T>(change: impl FnOnce(&mut PageTables) -> T) -> T {
    change(&mut TABLES.get().expect("paging is set up first").lock())
}

/// Maps a device's registers at their own address.
pub fn map_device(span: Span) -> Result<(), AllocError> {
    with_tables(|tables| tables.map(span.addr(), span, Access::Device, &mut heap::leak_page))
}

/// Whether any page is both writable and executable.
pub fn has_writable_code() -> bool {
    with_tables(PageTables::has_writable_code)
}

/// Hands out each address once, with an unmapped gap after every area.
pub struct Vmalloc {
    next: SpinMutex<u64>,
}

// SAFETY: each mapping gets addresses of its own, and only `unmap` changes them.
unsafe impl AddressSpace for Vmalloc {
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
