//! Physical memory that has one owner.

use core::ops::Range;
use core::{mem, slice};

use bootloader_api::info::MemoryRegion;
use zerocopy::{FromBytes, IntoBytes, KnownLayout};

pub const PAGE: u64 = 4096;

/// `bytes`, rounded up to whole pages.
pub fn whole_pages(bytes: u64) -> u64 {
    bytes.div_ceil(PAGE).saturating_mul(PAGE)
}

/// Whole pages, as the kernel's mapping of physical memory shows them.
pub struct Area<'a> {
    pub addr: u64,
    pub bytes: &'a mut [u8],
}

impl<'a> Area<'a> {
    /// # Safety
    /// 1. `range` is whole pages of RAM, which are mapped at `offset` and have no other user.
    pub unsafe fn new(offset: u64, range: Range<u64>) -> Self {
        let len = (range.end - range.start) as usize;
        let start = offset.wrapping_add(range.start) as *mut u8;
        let bytes = match len {
            0 => &mut [],
            // SAFETY: the caller vouches for it.
            _ => unsafe { slice::from_raw_parts_mut(start, len) },
        };
        Self { addr: range.start, bytes }
    }

    pub fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    pub fn range(&self) -> Range<u64> {
        self.addr..self.addr + self.size()
    }

    pub fn reborrow(&mut self) -> Area<'_> {
        Area { addr: self.addr, bytes: self.bytes }
    }

    /// Splits the pages for `len` bytes off its end. The caller has seen to it that they are there.
    pub fn split_off(&mut self, len: u64) -> Self {
        let kept = self.size() - whole_pages(len);
        let (rest, bytes) = mem::take(&mut self.bytes).split_at_mut(kept as usize);
        self.bytes = rest;
        Self { addr: self.addr + kept, bytes }
    }

    /// The same, with the pages full of zeros.
    pub fn take(&mut self, len: u64) -> Self {
        let area = self.split_off(len);
        area.bytes.fill(0);
        area
    }

    /// Its start, as a `T` that fits in it.
    pub fn into_value<T: FromBytes + IntoBytes + KnownLayout>(self) -> &'a mut T {
        T::mut_from_prefix(self.bytes).expect("it fits, and is aligned to a page").0
    }

    pub fn into_words(self) -> &'a mut [u64] {
        <[u64]>::mut_from_bytes(self.bytes).unwrap_or_default()
    }
}

/// Room for a memory map, in `bytes` that are aligned for one.
pub fn as_regions(bytes: &mut [u8]) -> &mut [MemoryRegion] {
    bytes.fill(0);
    // SAFETY: zeros are a region, and the bytes are not used as such while it is borrowed.
    unsafe { bytes.align_to_mut().1 }
}
