//! Finding room for a mapping among thousands of others.
//!
//! The page tables are the only record of a program's mappings, and searching them takes time for
//! each page that is mapped. So once a search has been long, the kernel lists the gaps between the
//! mappings, and searches that list. It is not handed over: the next kernel makes its own.
#![forbid(unsafe_code)]

use alloc::vec::Vec;
use core::ops::{ControlFlow, Range};

use crate::space::{LOWEST, MAPPINGS_END, Space};

/// A search that passes more entries of the page tables than this is long.
const SHORT_SEARCH: usize = 512;
/// The list grows by this many gaps at a time. That is too large for the part of the kernel's heap
/// that has to stay free for allocations which cannot fail.
const GROWTH: usize = 4096;

/// The ranges that `mmap` may choose from and that are not mapped, lowest first, if they are listed.
#[derive(Default)]
pub struct Gaps(Option<Vec<Range<u64>>>);

impl Gaps {
    /// The highest address at which `len` bytes fit.
    pub fn find(&mut self, space: &mut Space<'_>, len: u64) -> Option<u64> {
        if self.0.is_none() {
            if let Ok(found) = search(space, LOWEST..MAPPINGS_END, len, SHORT_SEARCH) {
                return found;
            }
            self.0 = list(space);
        }
        match &self.0 {
            Some(gaps) => {
                gaps.iter().rfind(|gap| gap.end - gap.start >= len).map(|gap| gap.end - len)
            }
            None => find_within(space, LOWEST..MAPPINGS_END, len),
        }
    }

    /// Notes that all of `range` has become mapped, or free.
    pub fn note(&mut self, range: Range<u64>, is_mapped: bool) {
        let range = range.start.max(LOWEST)..range.end.min(MAPPINGS_END);
        let Some(gaps) = self.0.as_mut().filter(|_| !range.is_empty()) else { return };
        if make_room(gaps).is_none() {
            return self.forget();
        }
        // These gaps overlap or touch the range, and at most two gaps take their place.
        let first = gaps.partition_point(|gap| gap.end < range.start);
        let near = first..gaps.partition_point(|gap| gap.start <= range.end);
        let start =
            gaps[near.clone()].first().map_or(range.start, |gap| gap.start.min(range.start));
        let end = gaps[near.clone()].last().map_or(range.end, |gap| gap.end.max(range.end));
        let new = if is_mapped { [range.end..end, start..range.start] } else { [start..end, 0..0] };
        gaps.drain(near);
        for gap in new.into_iter().filter(|gap| !gap.is_empty()) {
            gaps.insert(first, gap);
        }
    }

    /// Drops the list, because the mappings have changed in a way that is not known.
    pub fn forget(&mut self) {
        self.0 = None;
    }
}

/// The highest address `within` a range at which `len` bytes fit, by the page tables alone.
pub fn find_within(space: &mut Space<'_>, within: Range<u64>, len: u64) -> Option<u64> {
    search(space, within, len, usize::MAX).unwrap_or(None)
}

struct TooLong;

/// Like [`find_within`], but it gives up after `limit` entries.
fn search(
    space: &mut Space<'_>,
    within: Range<u64>,
    len: u64,
    mut limit: usize,
) -> Result<Option<u64>, TooLong> {
    let mut gap_end = within.end;
    let outcome = space.walk_parts(within, &mut |part, is_mapped| {
        limit -= 1;
        if is_mapped {
            gap_end = part.start;
        }
        match gap_end - part.start >= len {
            true => ControlFlow::Break(Some(gap_end - len)),
            false if limit == 0 => ControlFlow::Break(None),
            false => ControlFlow::Continue(()),
        }
    });
    outcome.map(|found| found.ok_or(TooLong)).transpose()
}

/// All gaps, or `None` if there is no memory for the list.
fn list(space: &mut Space<'_>) -> Option<Vec<Range<u64>>> {
    let mut gaps: Vec<Range<u64>> = Vec::new();
    let failure: Option<Option<u64>> =
        space.walk_parts(LOWEST..MAPPINGS_END, &mut |part, is_mapped| {
            if is_mapped {
                return ControlFlow::Continue(());
            }
            if let Some(above) = gaps.last_mut().filter(|above| above.start == part.end) {
                above.start = part.start;
            } else if make_room(&mut gaps).is_some() {
                gaps.push(part);
            } else {
                return ControlFlow::Break(None);
            }
            ControlFlow::Continue(())
        });
    gaps.reverse();
    failure.is_none().then_some(gaps)
}

fn make_room(gaps: &mut Vec<Range<u64>>) -> Option<()> {
    if gaps.len() < gaps.capacity() { Some(()) } else { gaps.try_reserve_exact(GROWTH).ok() }
}
