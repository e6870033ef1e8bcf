//! A set of physical pages, for recording which pages are kept and which may be kept.
//!
//! The set is a bitmap, because that needs no heap and has the same layout as the leaves of KHO's
//! radix tree.
#![forbid(unsafe_code)]

use core::iter;
use core::ops::Range;

use crate::area::{PAGE, whole_pages};

/// One bit for each page, counted from address 0. A page beyond the last word is never in the set.
pub struct Bitmap<'a>(pub &'a mut [u64]);

impl Bitmap<'_> {
    /// The bytes that a bitmap needs for the addresses below `top`, rounded up to whole pages.
    pub fn size_for(top: u64) -> u64 {
        whole_pages(top.div_ceil(8 * PAGE))
    }

    pub fn has(&self, addr: u64) -> bool {
        let page = addr / PAGE;
        self.0.get(page as usize / 64).is_some_and(|word| word >> (page % 64) & 1 == 1)
    }

    pub fn has_any(&self, range: Range<u64>) -> bool {
        self.next(true, range.clone()) < range.end
    }

    /// Adds each page that `range` touches.
    pub fn add(&mut self, range: Range<u64>) {
        self.change(range, |word, mask| *word |= mask);
    }

    pub fn remove(&mut self, range: Range<u64>) {
        self.change(range, |word, mask| *word &= !mask);
    }

    /// Calls `apply` for each word that `range` touches, with a mask of the range's bits in that
    /// word.
    fn change(&mut self, range: Range<u64>, apply: impl Fn(&mut u64, u64)) {
        let (mut page, end) = (range.start / PAGE, range.end.div_ceil(PAGE));
        while page < end
            && let Some(word) = self.0.get_mut(page as usize / 64)
        {
            let count = (end - page).min(64 - page % 64);
            apply(word, u64::MAX >> (64 - count) << (page % 64));
            page += count;
        }
    }

    /// Finds the first address in `range` that is in the set, or with `is_in` false the first that
    /// is not. Returns the end of `range` if there is no such address.
    fn next(&self, is_in: bool, range: Range<u64>) -> u64 {
        let mut page = range.start / PAGE;
        while page * PAGE < range.end {
            let word = self.0.get(page as usize / 64).copied().unwrap_or(0);
            let matches = (if is_in { word } else { !word }) >> (page % 64);
            if matches != 0 {
                let found = (page + u64::from(matches.trailing_zeros())) * PAGE;
                return found.clamp(range.start, range.end);
            }
            page += 64 - page % 64;
        }
        range.end
    }

    /// Cuts `range` into runs, each of which is wholly in the set or wholly outside it.
    pub fn runs(&self, mut range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        iter::from_fn(move || {
            let start = range.start;
            range.start = self.next(!self.has(start), range.clone());
            (start < range.end).then_some(start..range.start)
        })
    }
}
