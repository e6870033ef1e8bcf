//! Making and joining sets of blocks.

use core::iter;

use crate::{Block, BlockSet, Order, Span};

impl BlockSet {
    /// All blocks of this order that share a page with `span`.
    pub fn touching(span: Span, order: Order) -> impl Iterator<Item = Self> {
        let end = if span.is_empty() { 0 } else { span.end.div_ceil(order.pages()) };
        let words = word_masks(span.start >> order.get(), end);
        words.map(move |(window, mask)| Self { order, window, mask })
    }

    /// The set with `block` as its new last member, if it can be that.
    pub fn followed_by(self, block: Block) -> Option<Self> {
        self.joined_with(block.into())
    }

    /// The set with all of `next` as its last members, if they can be that.
    pub fn joined_with(self, next: Self) -> Option<Self> {
        let lowest = next.mask & next.mask.wrapping_neg();
        self.union(next).filter(|_| lowest > self.mask)
    }

    /// The blocks of both, if they have none in common and one set can hold them.
    #[inline]
    pub fn union(self, other: Self) -> Option<Self> {
        let fits =
            (other.order, other.window) == (self.order, self.window) && self.mask & other.mask == 0;
        fits.then_some(Self { mask: self.mask | other.mask, ..self })
    }
}

/// Bits `start..end` of a bitmap, as (word index, mask).
pub(crate) fn word_masks(mut start: u64, end: u64) -> impl Iterator<Item = (u64, u64)> {
    iter::from_fn(move || {
        let count = end.checked_sub(start).filter(|left| *left > 0)?.min(64 - start % 64);
        let word = (start / 64, u64::MAX >> (64 - count) << (start % 64));
        start += count;
        Some(word)
    })
}
