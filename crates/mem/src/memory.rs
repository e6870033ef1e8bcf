//! [`Memory`], the one object through which a running kernel uses RAM.
//!
//! A [`PageAllocator`] only records addresses. To use a page, a kernel also has to reach its bytes,
//! and a handle has to find the allocator again when it is dropped. So `Memory` puts the allocator
//! behind a lock, where all handles can share it, and knows the *direct map*: the range of virtual
//! addresses at which the kernel has mapped all RAM, at a fixed offset from the physical addresses.

use alloc::collections::TryReserveError;

use spin::Once;
use spin::mutex::{SpinMutex, SpinMutexGuard};

use crate::{DirectMap, Node, PageAllocator, Ram, Scratch, Span, Usage, progress};

/// Why an allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AllocError {
    /// Too few pages are free, or too few of them are adjacent.
    #[error("out of memory")]
    OutOfMemory,
    /// The size is zero, or the order is above [`Order::MAX_ALLOC`](crate::Order::MAX_ALLOC).
    #[error("a block cannot have that size")]
    BadSize,
    /// Scratch has no free run of that size, even after the movable data has been moved out.
    #[error("scratch has no room")]
    ScratchFull,
}

impl From<TryReserveError> for AllocError {
    fn from(_: TryReserveError) -> Self {
        Self::OutOfMemory
    }
}

/// A machine's RAM together with its page allocator.
///
/// A kernel has one `Memory` and never drops it. Each handle keeps a reference to it, which is why
/// the methods that allocate take `&'static self`.
pub struct Memory {
    allocator: SpinMutex<PageAllocator<'static>>,
    /// The pages that were freed since [`Self::hold_frees`], and are not yet back in the allocator.
    #[cfg(not(feature = "core-only"))]
    pub(crate) held: crate::extras::HeldFrees,
    ram: Ram,
    scratch: Scratch,
    /// The regions that [`Self::shrink_scratch`] has kept. Once set, they replace `scratch`.
    pub(crate) shrunk_scratch: Once<Scratch>,
    /// The virtual address at which the direct map has physical address 0.
    offset: usize,
}

impl Memory {
    /// Wraps `allocator`, so that its free pages can be handed out.
    ///
    /// # Safety
    /// 1. `allocator` was built from `ram` and `scratch`, and no page was freed in it that was free
    ///    already.
    /// 2. All of `ram` stays mapped writable at `offset` plus its physical address, and that sum is
    ///    never null.
    /// 3. Nothing else, not even another `Memory`, uses a page that is free in `allocator`.
    pub unsafe fn new(
        allocator: PageAllocator<'static>,
        ram: Ram,
        scratch: Scratch,
        offset: usize,
    ) -> Self {
        Self {
            allocator: SpinMutex::new(allocator),
            #[cfg(not(feature = "core-only"))]
            held: SpinMutex::new(None),
            ram,
            scratch,
            shrunk_scratch: Once::new(),
            offset,
        }
    }

    /// Locks the allocator. Long work on pages passes through here, so this also reports progress.
    pub(crate) fn allocator(&self) -> SpinMutexGuard<'_, PageAllocator<'static>> {
        progress::note();
        self.allocator.lock()
    }

    /// The RAM and its nodes.
    pub fn ram(&self) -> &Ram {
        &self.ram
    }

    /// The scratch regions.
    pub fn scratch(&self) -> &Scratch {
        self.shrunk_scratch.get().unwrap_or(&self.scratch)
    }

    /// The pointer through which the direct map reaches the physical address `addr`.
    pub fn ptr(&self, addr: u64) -> *mut u8 {
        self.offset.wrapping_add(addr as usize) as *mut u8
    }

    /// The pointer through which the direct map reaches the bytes of `span`.
    pub(crate) fn raw_bytes(&self, span: Span) -> *mut [u8] {
        core::ptr::slice_from_raw_parts_mut(self.ptr(span.addr()), span.bytes() as usize)
    }

    /// A way to read any byte of RAM, whoever owns it.
    ///
    /// # Safety
    /// 1. While a slice that the view has returned is in use, nothing writes to those bytes or
    ///    borrows them mutably.
    pub unsafe fn view(&self) -> DirectMap<'_> {
        // SAFETY: the caller of `new` guarantees the mapping, and this caller the rest.
        unsafe { DirectMap::new(self.offset, self.ram.spans()) }
    }

    /// Fills `copy` with the bytes at the physical address `addr`, whoever owns them. Returns
    /// `None` if they are not all RAM.
    ///
    /// The owner may hold a mutable reference to those bytes, and Rust code must then not read them
    /// through another pointer. So the copy is made in assembly, which reads the memory as a device
    /// would, and about whose result the compiler assumes nothing.
    pub fn snapshot(&self, addr: u64, copy: &mut [u8]) -> Option<()> {
        let span = Span::covering(addr, copy.len() as u64)?;
        // SAFETY: RAM is mapped, and `copy` has room for the bytes that are read.
        self.ram.spans().contains(span).then(|| unsafe { copy_with_asm(self.ptr(addr), copy) })
    }

    /// Frees pages that no handle owns.
    ///
    /// # Safety
    /// 1. The pages are allocated RAM of this `Memory`, and the caller is their only owner.
    /// 2. No reference to the pages is used afterwards.
    pub unsafe fn free(&self, span: Span) {
        #[cfg(not(feature = "core-only"))]
        if self.defer_free(span) {
            return;
        }
        self.allocator().free(span);
    }

    /// The number of free pages, in scratch or not.
    pub fn free_pages(&self) -> u64 {
        self.usage(None).free
    }

    /// How many pages of `span` are free.
    pub fn free_pages_in(&self, span: Span) -> u64 {
        self.allocator().free_pages_in(span)
    }

    /// The number of free pages outside scratch that lie in a partly used group of 64 pages. It is
    /// a measure of how fragmented memory is.
    pub fn free_fragments(&self) -> u64 {
        self.allocator().free_fragments()
    }

    /// The page counts of `node`, or of the whole machine if `node` is `None`.
    pub fn usage(&self, node: Option<Node>) -> Usage {
        self.allocator().usage(node)
    }

    /// Checks that the allocator's data is consistent. The error describes the first fault found.
    pub fn check(&self) -> Result<(), &'static str> {
        self.allocator().check()
    }
}

/// Copies bytes without a read that the compiler knows of. Other architectures than x86_64, on
/// which only tests and host tools run, make do with volatile reads.
///
/// # Safety
/// 1. `to.len()` bytes are mapped at `from`.
unsafe fn copy_with_asm(from: *const u8, to: &mut [u8]) {
    // SAFETY: the caller vouches for the source, and `to` is borrowed exclusively.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        core::arch::asm!(
            "rep movsb",
            inout("rsi") from => _,
            inout("rdi") to.as_mut_ptr() => _,
            inout("rcx") to.len() => _,
            options(nostack, preserves_flags),
        );
        #[cfg(not(target_arch = "x86_64"))]
        for (at, byte) in to.iter_mut().enumerate() {
            *byte = from.add(at).read_volatile();
        }
    }
}
