//! Grouping the same pages in another way.
//!
//! Linux hands the content of a memory file over folio by folio, while Baton's store keeps it in
//! sets of blocks. Converting between the two means joining adjacent pages in one direction, and
//! splitting blocks into pages in the other.

use crate::{BlockSet, Order, Pages, Span};

impl Pages {
    /// Undoes [`Self::split_at`]. If `next` does not start where these pages end, or belongs to
    /// another memory, the error holds both handles unchanged.
    pub fn join(self, next: Self) -> Result<Self, (Self, Self)> {
        if self.span.end != next.span.start || !core::ptr::eq(self.memory, next.memory) {
            return Err((self, next));
        }
        Ok(Self { memory: self.memory, span: Span { end: next.into_raw().end, ..self.into_raw() } })
    }
}

impl BlockSet {
    /// The same pages as blocks of order 0, lowest first.
    pub fn single_pages(self) -> impl Iterator<Item = Self> {
        let (as_it_is, to_split) =
            if self.order == Order::PAGE { (self, Self::EMPTY) } else { (Self::EMPTY, self) };
        let split = to_split.spans().flat_map(|span| Self::touching(span, Order::PAGE));
        split.chain(Some(as_it_is).filter(|set| !set.is_empty()))
    }
}
