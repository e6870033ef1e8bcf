//! Allocation before the page allocator exists.
//!
//! The page allocator needs memory for its own bitmaps, and the boot needs page tables even sooner.
//! This small allocator serves those few requests, as memblock does in Linux. It uses only memory
//! that it has been offered, so a kernel that has received a handover can keep it away from
//! preserved pages. It never frees, and its record of what is in use is where the page allocator
//! starts from.
#![forbid(unsafe_code)]

use crate::{Span, SpanSet};

/// Hands out spans, highest first, from the memory that it was offered, and records what is in use.
#[derive(Clone, Debug, Default)]
pub struct EarlyAllocator {
    free: SpanSet,
    used: SpanSet,
}

impl EarlyAllocator {
    /// Makes the pages of `span` available for allocation, except those that are in use already.
    pub fn offer(&mut self, span: Span) {
        self.free.add(span);
        for used in self.used.iter() {
            self.free.remove(used);
        }
    }

    /// Marks `span` as in use, whether or not it was offered.
    pub fn reserve(&mut self, span: Span) {
        self.free.remove(span);
        self.used.add(span);
    }

    /// Allocates `pages` pages that lie inside `within` and start at a multiple of `align` pages.
    pub fn alloc(&mut self, pages: u64, align: u64, within: Span) -> Option<Span> {
        let fit = |free: Span| free.overlap(within)?.last_fit(pages, align);
        let span = self.free.iter().rev().find_map(fit)?;
        self.reserve(span);
        Some(span)
    }

    /// All pages that were reserved or allocated.
    pub fn used(&self) -> &SpanSet {
        &self.used
    }
}
