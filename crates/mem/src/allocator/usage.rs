//! Counting pages.

use super::Zone;
use crate::{Node, PageAllocator, Span};

/// Page counts of one node, or of the machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// All pages.
    pub total: u64,
    /// Free pages, in scratch or not.
    pub free: u64,
    /// Scratch pages.
    pub scratch: u64,
    /// Free scratch pages.
    pub scratch_free: u64,
}

impl PageAllocator<'_> {
    /// How many pages of `span` are free.
    pub fn free_pages_in(&self, span: Span) -> u64 {
        let count =
            |zone: &Zone<'_>| Some(zone.buddy.free_pages_in(zone.buddy.span().overlap(span)?));
        self.zones.iter().filter_map(count).sum()
    }

    /// How many free pages outside scratch lie in groups of 64 that are partly in use.
    pub fn free_fragments(&self) -> u64 {
        self.zones
            .iter()
            .filter(|zone| !zone.is_scratch)
            .map(|zone| zone.buddy.free_fragments())
            .sum()
    }

    /// The counts of one node, or of all.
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

    /// Checks the invariants, and names the first that does not hold.
    pub fn check(&self) -> Result<(), &'static str> {
        self.zones.iter().try_for_each(|zone| zone.buddy.check())
    }
}
