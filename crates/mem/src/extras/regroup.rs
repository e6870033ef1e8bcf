//! Grouping the same pages in another way.
//!
//! Pages that have been allocated together may have to be freed apart. And Linux hands the content of a
//! memory file over folio by folio, while Baton's store keeps it in sets of blocks. Both need calls that
//! split a group of pages, or that join adjacent ones.

use crate::{BlockSet, Folio, Order, Pages, Span};

impl Pages {
    /// Splits the handle into one for the first `pages` pages and one for the rest.
    pub fn split_at(self, pages: u64) -> (Self, Self) {
        let memory = self.memory;
        let (front, back) = self.into_raw().split_at(pages);
        (Self { memory, span: front }, Self { memory, span: back })
    }

    /// Splits the handle into one folio for each page, so that the pages can be freed one by one.
    pub fn into_singles(self) -> impl Iterator<Item = Folio> {
        let mut rest = Some(self);
        core::iter::from_fn(move || {
            let (page, others) = rest.take().filter(|rest| !rest.span.is_empty())?.split_at(1);
            rest = Some(others);
            Some(Folio(page))
        })
    }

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
