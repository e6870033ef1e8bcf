//! Reading physical memory that nobody owns yet.

use zerocopy::FromBytes;

use crate::{Frame, PAGE_SIZE, Span, SpanSet};

/// Physical memory as a reader sees it: a kernel's direct map, a dump or a test's buffer.
pub trait PhysMemory {
    /// The `len` bytes at `addr`, or `None` if any of them is not readable memory.
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]>;
}

impl dyn PhysMemory + '_ {
    /// A copy of the `T` at `addr`, at any alignment.
    pub fn read<T: FromBytes>(&self, addr: u64) -> Option<T> {
        T::read_from_bytes(self.bytes(addr, size_of::<T>() as u64)?).ok()
    }

    /// A page as 512 little-endian words.
    pub fn words(&self, frame: Frame) -> Option<&[zerocopy::little_endian::U64; 512]> {
        FromBytes::ref_from_bytes(self.bytes(frame.addr(), PAGE_SIZE)?).ok()
    }
}

/// Physical memory that is mapped at a fixed offset.
#[derive(Clone, Copy)]
pub struct DirectMap<'a> {
    offset: usize,
    readable: &'a SpanSet,
}

impl<'a> DirectMap<'a> {
    /// A view of `readable`.
    ///
    /// # Safety
    /// 1. Those pages are mapped at `offset` plus their address, which is never null.
    /// 2. While the view has lent bytes out, nothing writes to them or borrows them mutably.
    pub unsafe fn new(offset: usize, readable: &'a SpanSet) -> Self {
        Self { offset, readable }
    }
}

impl PhysMemory for DirectMap<'_> {
    // One copy for all callers is the least code to run in a blackout.
    #[inline(never)]
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]> {
        crate::progress::note();
        let start = self.offset.wrapping_add(addr as usize) as *const u8;
        let mapped = self.readable.contains(Span::covering(addr, len)?);
        // SAFETY: the range is inside `readable`, for which the constructor vouches.
        mapped.then(|| unsafe { core::slice::from_raw_parts(start, len as usize) })
    }
}
