//! Allocation before the page allocator exists.
#![forbid(unsafe_code)]

use crate::{Span, SpanSet};

/// Hands out spans from the top of what it was given, and remembers what is in use.
#[derive(Clone, Debug, Default)]
pub struct EarlyAllocator {
    free: SpanSet,
    used: SpanSet,
}

impl EarlyAllocator {
    /// Offers the pages of `span` that are not in use.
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

    /// Takes `pages` pages inside `within`, at a multiple of `align` pages.
    pub fn alloc(&mut self, pages: u64, align: u64, within: Span) -> Option<Span> {
        let fit = |free: Span| free.overlap(within)?.last_fit(pages, align);
        let span = self.free.iter().rev().find_map(fit)?;
        self.reserve(span);
        Some(span)
    }

    /// Everything that was reserved or allocated.
    pub fn used(&self) -> &SpanSet {
        &self.used
    }
}
