//! Sets of pages that consist of a few long runs.
//!
//! A boot has to answer questions such as "which memory is RAM, but not used by the kernel's
//! image?" before it has a page allocator. Such sets cover gigabytes with a handful of runs, so a
//! short list suits them better than a bitmap.

use alloc::vec::Vec;

use crate::Span;

/// A set of pages, kept as a sorted list of spans. Spans that overlap or touch are merged.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SpanSet(Vec<Span>);

impl SpanSet {
    /// Adds the pages of `span`, whether or not some are in the set already.
    pub fn add(&mut self, mut span: Span) {
        if span.is_empty() {
            return;
        }
        // Skip the members below `span`, and then merge it with each member that it touches.
        let at = self.0.iter().take_while(|member| member.end < span.start).count();
        while at < self.0.len() && self.0[at].start <= span.end {
            let merged = self.0.remove(at);
            span = Span { start: span.start.min(merged.start), end: span.end.max(merged.end) };
        }
        self.0.insert(at, span);
    }

    /// Removes those pages of `span` that are in the set.
    pub fn remove(&mut self, span: Span) {
        while let Some(at) = self.0.iter().position(|member| member.overlap(span).is_some()) {
            let member = self.0.remove(at);
            // Put back what lies below `span` and what lies above it. Either may be empty.
            self.add(Span { start: member.start, end: span.start.max(member.start) });
            self.add(Span { start: span.end.min(member.end), end: member.end });
        }
    }

    /// The set without the pages of `spans`.
    #[must_use]
    pub fn without(mut self, spans: impl IntoIterator<Item = Span>) -> Self {
        for span in spans {
            self.remove(span);
        }
        self
    }

    /// Whether every page of `span` is in the set.
    #[inline]
    pub fn contains(&self, span: Span) -> bool {
        self.0.iter().any(|member| member.contains(span))
    }

    /// The spans, lowest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Span> + '_ {
        self.0.iter().copied()
    }

    /// The number of pages in the set.
    pub fn pages(&self) -> u64 {
        self.iter().map(Span::pages).sum()
    }
}

impl FromIterator<Span> for SpanSet {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let mut set = Self::default();
        for span in spans {
            set.add(span);
        }
        set
    }
}
