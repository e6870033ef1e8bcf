//! Counting free pages, and checking the allocator's data.
//!
//! A kernel has to know how much is free before it begins work that must not run out of memory
//! halfway, such as moving files out of scratch. The shell shows the same numbers.

use super::Zone;
use crate::{Node, PageAllocator, Span};

/// The page counts of one node, or of the whole machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The number of pages of RAM.
    pub total: u64,
    /// The number of free pages, inside and outside scratch.
    pub free: u64,
    /// The number of pages in scratch.
    pub scratch: u64,
    /// The number of free pages in scratch.
    pub scratch_free: u64,
}

impl PageAllocator<'_> {
    /// How many pages of `span` are free.
    pub fn free_pages_in(&self, span: Span) -> u64 {
        let count =
            |zone: &Zone<'_>| Some(zone.buddy.free_pages_in(zone.buddy.span().overlap(span)?));
        self.zones.iter().filter_map(count).sum()
    }

    /// The number of free pages outside scratch that lie in a partly used group of 64 pages.
    pub fn free_fragments(&self) -> u64 {
        self.zones
            .iter()
            .filter(|zone| !zone.is_scratch)
            .map(|zone| zone.buddy.free_fragments())
            .sum()
    }

    /// The page counts of `node`, or of the whole machine if `node` is `None`.
    pub fn usage(&self, node: Option<Node>) -> Usage {
        let mut usage = Usage::default();
        for zone in self.zones.iter().filter(|zone| node.is_none_or(|node| node == zone.node)) {
            let (total, free) = (zone.buddy.span().pages(), zone.buddy.free_pages());
            usage.total += total;
            usage.free += free;
            if zone.is_scratch {
                usage.scratch += total;
                usage.scratch_free += free;
            }
        }
        usage
    }

    /// Checks that the data of each zone is consistent. The error describes the first fault found.
    pub fn check(&self) -> Result<(), &'static str> {
        self.zones.iter().try_for_each(|zone| zone.buddy.check())
    }
}
