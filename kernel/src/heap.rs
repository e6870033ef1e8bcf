//! The heap: a fixed part of the image, and the page allocator once that runs.
//!
//! Reading a handover needs a heap before any page outside scratch is known to be free. So the heap
//! starts inside the image. The kernel's small allocations are bounded and must not fail, so that fixed
//! part keeps a reserve for them. Lists that grow with the data use `try_reserve`, and get whole pages.

use alloc::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use baton_mem::{Memory, Pages, Span};
use linked_list_allocator::Heap;
use spin::Once;
use spin::mutex::SpinMutex;

use crate::arch::layout;

/// Up to this size an allocation may use the reserve.
pub const SMALL: usize = 32 << 10;
/// Larger allocations leave this much of the fixed part free.
const RESERVE: usize = 160 << 10;

struct KernelHeap(SpinMutex<Heap>);

#[cfg_attr(target_os = "none", global_allocator)]
static HEAP: KernelHeap = KernelHeap(SpinMutex::new(Heap::empty()));
/// A second fixed part, for large allocations only. Most machines need none.
static EXTRA: SpinMutex<Heap> = SpinMutex::new(Heap::empty());
static PAGES: Once<&'static Memory> = Once::new();
static MAY_USE_SCRATCH: AtomicBool = AtomicBool::new(false);

/// Sets up the fixed part.
///
/// # Safety
/// 1. It is called once.
pub unsafe fn init() {
    let heap = layout::heap();
    // SAFETY: this part of the image has no other use.
    unsafe { HEAP.0.lock().init(heap.addr() as *mut u8, heap.bytes() as usize) }
}

/// Gives the heap more room for large allocations, before the page allocator runs.
pub fn add_extra(words: &'static mut [u64]) {
    let mut extra = EXTRA.lock();
    if extra.size() == 0 && !words.is_empty() {
        // SAFETY: the words are the heap's for good, and this part is still empty.
        unsafe { extra.init(words.as_mut_ptr().cast(), size_of_val(words)) }
    }
}

/// Lets the heap grow. In rescue mode it may do so in scratch, since there is nothing else.
pub fn feed(memory: &'static Memory, is_rescue: bool) {
    PAGES.call_once(|| memory);
    MAY_USE_SCRATCH.store(is_rescue, Relaxed);
}

/// Allocates whole pages in the way that the heap does, which also works in rescue mode.
pub fn alloc_pages(bytes: u64, align: u64) -> Option<Pages> {
    let memory = page_source()?;
    match memory.alloc_pages(bytes, align, Span::ALL) {
        Err(_) if MAY_USE_SCRATCH.load(Relaxed) => {
            memory.alloc_scratch(bytes, align, Span::ALL, &mut ()).ok()
        }
        outcome => outcome.ok(),
    }
}

/// The page allocator, once it runs.
pub fn page_source() -> Option<&'static Memory> {
    PAGES.get().copied()
}

// SAFETY: both sources hand out memory that nothing else uses, with the alignment asked for, and
// `dealloc` tells them apart by address.
unsafe impl GlobalAlloc for KernelHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > SMALL
            && let Ok(block) = EXTRA.lock().allocate_first_fit(layout)
        {
            return block.as_ptr();
        }
        let mut fixed = self.0.lock();
        if (layout.size() <= SMALL || layout.size() + RESERVE <= fixed.free())
            && let Ok(block) = fixed.allocate_first_fit(layout)
        {
            return block.as_ptr();
        }
        let pages = alloc_pages(layout.size() as u64, layout.align() as u64);
        pages.map_or(ptr::null_mut(), |pages| pages.into_raw().addr() as *mut u8)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let has_block = |heap: &Heap| (heap.bottom()..heap.top()).contains(&block);
        let mut fixed = self.0.lock();
        if !has_block(&fixed) {
            fixed = EXTRA.lock();
        }
        if has_block(&fixed) {
            // SAFETY: the caller gives back what `alloc` took from this heap.
            unsafe { fixed.deallocate(NonNull::new_unchecked(block), layout) }
        } else if let Some((memory, span)) =
            page_source().zip(Span::covering(block as u64, layout.size() as u64))
        {
            // Freeing pages may allocate: the lock must not be held meanwhile.
            drop(fixed);
            // SAFETY: the caller gives back what `alloc` took from the page allocator.
            unsafe { memory.free(span) }
        }
    }
}
