//! The page allocator behind a lock, and the direct map.

use alloc::collections::TryReserveError;

use spin::Once;
use spin::mutex::{SpinMutex, SpinMutexGuard};

use crate::{DirectMap, Node, PageAllocator, Ram, Scratch, Span, Usage, progress};

/// Why an allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AllocError {
    /// Too little is free, or too little in one piece.
    #[error("out of memory")]
    OutOfMemory,
    /// The size is zero, or above the largest order.
    #[error("a block cannot have that size")]
    BadSize,
    /// Scratch has no such run even with all movable data gone.
    #[error("scratch has no room")]
    ScratchFull,
}

impl From<TryReserveError> for AllocError {
    fn from(_: TryReserveError) -> Self {
        Self::OutOfMemory
    }
}

/// A machine's memory. There is one per kernel and it lives as long, hence `&'static self`.
pub struct Memory {
    allocator: SpinMutex<PageAllocator<'static>>,
    /// What has been freed since [`Self::hold_frees`].
    #[cfg(feature = "extras")]
    pub(crate) held: crate::extras::HeldFrees,
    ram: Ram,
    scratch: Scratch,
    /// What is left of it after [`Self::shrink_scratch`].
    pub(crate) shrunk_scratch: Once<Scratch>,
    offset: usize,
}

impl Memory {
    /// Puts `allocator` in charge.
    ///
    /// # Safety
    /// 1. `allocator` was built from `ram` and `scratch`.
    /// 2. All of `ram` stays mapped writable at `offset` plus its address, which is never null.
    /// 3. Nothing else, not even another `Memory`, uses a page that the allocator has as free.
    pub unsafe fn new(
        allocator: PageAllocator<'static>,
        ram: Ram,
        scratch: Scratch,
        offset: usize,
    ) -> Self {
        Self {
            allocator: SpinMutex::new(allocator),
            #[cfg(feature = "extras")]
            held: SpinMutex::new(None),
            ram,
            scratch,
            shrunk_scratch: Once::new(),
            offset,
        }
    }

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

    /// Where the direct map has the physical address `addr`.
    pub fn ptr(&self, addr: u64) -> *mut u8 {
        self.offset.wrapping_add(addr as usize) as *mut u8
    }

    /// Where the direct map has the bytes of `span`.
    pub(crate) fn raw_bytes(&self, span: Span) -> *mut [u8] {
        core::ptr::slice_from_raw_parts_mut(self.ptr(span.addr()), span.bytes() as usize)
    }

    /// A view of all RAM, whoever owns it.
    ///
    /// # Safety
    /// 1. While the view has lent bytes out, nothing writes to them or borrows them mutably.
    pub unsafe fn view(&self) -> DirectMap<'_> {
        // SAFETY: `new` was promised the mapping, and the caller promises the rest.
        unsafe { DirectMap::new(self.offset, self.ram.spans()) }
    }

    /// Copies the RAM at `addr` as a device would see it, whoever owns it. `None` means that it is
    /// not RAM.
    ///
    /// The owner may be holding a mutable reference to it, which no read in Rust may go behind. So
    /// the CPU is asked directly, and to the compiler the result is just some bytes.
    pub fn snapshot(&self, addr: u64, copy: &mut [u8]) -> Option<()> {
        let span = Span::covering(addr, copy.len() as u64)?;
        // SAFETY: RAM is mapped, and `copy` has room for the bytes that are read.
        self.ram.spans().contains(span).then(|| unsafe { copy_with_asm(self.ptr(addr), copy) })
    }

    /// Frees pages that have no handle.
    ///
    /// # Safety
    /// 1. They are allocated RAM of this `Memory`, and the caller is their only owner.
    /// 2. No reference to them is used afterwards.
    pub unsafe fn free(&self, span: Span) {
        #[cfg(feature = "extras")]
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

    /// How many free pages outside scratch lie in groups of 64 that are partly in use.
    pub fn free_fragments(&self) -> u64 {
        self.allocator().free_fragments()
    }

    /// The counts of one node, or of all.
    pub fn usage(&self, node: Option<Node>) -> Usage {
        self.allocator().usage(node)
    }

    /// Checks the allocator's invariants, and names the first that does not hold.
    pub fn check(&self) -> Result<(), &'static str> {
        self.allocator().check()
    }
}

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
