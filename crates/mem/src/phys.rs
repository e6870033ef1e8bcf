//! Reading physical memory by address.
//!
//! A handover is a web of physical addresses, and it has to be read before there is a page
//! allocator or any handle. The same code reads it in a kernel, in a test, and in a host tool that
//! looks at a memory dump. [`PhysMemory`] hides that difference, and turns a bad address into
//! `None` instead of a page fault.

use zerocopy::FromBytes;

use crate::{Frame, PAGE_SIZE, Span, SpanSet};

/// Physical memory that can be read: a kernel's direct map, a memory dump or a test's buffer.
pub trait PhysMemory {
    /// The `len` bytes at `addr`, or `None` if any of them is not readable memory.
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]>;
}

impl dyn PhysMemory + '_ {
    /// A copy of the `T` at `addr`, which need not be aligned.
    pub fn read<T: FromBytes>(&self, addr: u64) -> Option<T> {
        T::read_from_bytes(self.bytes(addr, size_of::<T>() as u64)?).ok()
    }

    /// The content of a page as 512 little-endian words.
    pub fn words(&self, frame: Frame) -> Option<&[zerocopy::little_endian::U64; 512]> {
        FromBytes::ref_from_bytes(self.bytes(frame.addr(), PAGE_SIZE)?).ok()
    }
}

/// Physical memory that is mapped at a fixed offset from its physical addresses.
#[derive(Clone, Copy)]
pub struct DirectMap<'a> {
    offset: usize,
    readable: &'a SpanSet,
}

impl<'a> DirectMap<'a> {
    /// Gives access to the pages in `readable`, and to no others.
    ///
    /// # Safety
    /// 1. Those pages are mapped at `offset` plus their physical address, and that sum is never
    ///    null.
    /// 2. While a slice that the map has returned is in use, nothing writes to those bytes or
    ///    borrows them mutably.
    pub unsafe fn new(offset: usize, readable: &'a SpanSet) -> Self {
        Self { offset, readable }
    }
}

impl PhysMemory for DirectMap<'_> {
    // An emulator has to translate code before it runs it, so a single copy of this function
    // gives a shorter blackout than one copy in each caller.
    #[inline(never)]
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]> {
        crate::progress::note();
        let start = self.offset.wrapping_add(addr as usize) as *const u8;
        let mapped = self.readable.contains(Span::covering(addr, len)?);
        // SAFETY: the range is inside `readable`, which the caller of `new` has guaranteed.
        mapped.then(|| unsafe { core::slice::from_raw_parts(start, len as usize) })
    }
}
