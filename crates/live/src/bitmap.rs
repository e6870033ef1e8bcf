//! A set of physical pages.
#![forbid(unsafe_code)]

use core::iter;
use core::ops::Range;

use crate::area::{PAGE, whole_pages};

/// A bit for each page from address 0 on. What lies beyond its end is never in the set.
pub struct Bitmap<'a>(pub &'a mut [u64]);

impl Bitmap<'_> {
    /// The size of one for the addresses below `top`, in whole pages.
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

    /// The first address in `range` that `is_in` the set or is not, or else the end of `range`.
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
