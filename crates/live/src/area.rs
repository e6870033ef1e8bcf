//! Dividing physical memory without an allocator.
//!
//! The crate needs memory for many things, and has no heap. It takes a few large areas at the
//! start, and splits pieces off them. An [`Area`] holds a `&mut` to its bytes, so the compiler sees
//! to it that no two pieces overlap.

use core::ops::Range;
use core::{mem, slice};

use bootloader_api::info::MemoryRegion;
use zerocopy::{FromBytes, IntoBytes, KnownLayout};

pub const PAGE: u64 = 4096;

/// `bytes`, rounded up to whole pages.
pub fn whole_pages(bytes: u64) -> u64 {
    bytes.div_ceil(PAGE).saturating_mul(PAGE)
}

/// A range of whole pages with one owner.
pub struct Area<'a> {
    /// The physical address of the first page.
    pub addr: u64,
    /// The pages, as seen through the kernel's mapping of physical memory.
    pub bytes: &'a mut [u8],
}

impl<'a> Area<'a> {
    /// Takes ownership of the physical addresses in `range`.
    ///
    /// # Safety
    /// 1. `range` is whole pages of RAM, which are mapped at `offset` and have no other user.
    pub unsafe fn new(offset: u64, range: Range<u64>) -> Self {
        let len = (range.end - range.start) as usize;
        let start = offset.wrapping_add(range.start) as *mut u8;
        let bytes = match len {
            0 => &mut [],
            // SAFETY: the caller promises that the pages are mapped, and have no other user.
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

    /// Lends out the whole area. Splitting the result leaves `self` at its full size.
    pub fn reborrow(&mut self) -> Area<'_> {
        Area { addr: self.addr, bytes: self.bytes }
    }

    /// Splits enough pages for `len` bytes off the end of the area. The caller has to check first
    /// that the area is that large.
    pub fn split_off(&mut self, len: u64) -> Self {
        let kept = self.size() - whole_pages(len);
        let (rest, bytes) = mem::take(&mut self.bytes).split_at_mut(kept as usize);
        self.bytes = rest;
        Self { addr: self.addr + kept, bytes }
    }

    /// Splits pages off as [`Self::split_off`] does, and fills them with zeros.
    pub fn take(&mut self, len: u64) -> Self {
        let area = self.split_off(len);
        area.bytes.fill(0);
        area
    }

    /// Turns the first bytes of the area into a `T`, which has to fit.
    pub fn into_value<T: FromBytes + IntoBytes + KnownLayout>(self) -> &'a mut T {
        T::mut_from_prefix(self.bytes).expect("it fits, and is aligned to a page").0
    }

    pub fn into_words(self) -> &'a mut [u64] {
        <[u64]>::mut_from_bytes(self.bytes).unwrap_or_default()
    }
}

/// Clears `bytes`, and returns them as room for a memory map. They have to be aligned for a
/// `MemoryRegion`.
pub fn as_regions(bytes: &mut [u8]) -> &mut [MemoryRegion] {
    bytes.fill(0);
    // SAFETY: all zeros are a valid `MemoryRegion`, and `bytes` stays borrowed as long as the
    // result is in use.
    unsafe { bytes.align_to_mut().1 }
}
