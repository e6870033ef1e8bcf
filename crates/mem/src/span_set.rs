//! Sets of pages.

use alloc::vec::Vec;

use crate::Span;

/// A set of pages, kept as a short sorted list of spans that do not touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SpanSet(Vec<Span>);

impl SpanSet {
    /// Adds the pages of `span`.
    pub fn add(&mut self, mut span: Span) {
        if span.is_empty() {
            return;
        }
        let at = self.0.iter().take_while(|member| member.end < span.start).count();
        while at < self.0.len() && self.0[at].start <= span.end {
            let merged = self.0.remove(at);
            span = Span { start: span.start.min(merged.start), end: span.end.max(merged.end) };
        }
        self.0.insert(at, span);
    }

    /// Removes the pages of `span`.
    pub fn remove(&mut self, span: Span) {
        while let Some(at) = self.0.iter().position(|member| member.overlap(span).is_some()) {
            let member = self.0.remove(at);
            self.add(Span { start: member.start, end: span.start.max(member.start) });
            self.add(Span { start: span.end.min(member.end), end: member.end });
        }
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

    /// The number of pages.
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
