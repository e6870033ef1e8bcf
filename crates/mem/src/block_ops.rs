//! Making a [`BlockSet`] from a span, and joining two sets into one.
//!
//! Work on blocks costs about the same for a full set as for a set of one block. So code that has
//! many blocks packs them into as few sets as it can, with these operations.

use core::iter;

use crate::{Block, BlockSet, Order, Span};

impl BlockSet {
    /// All blocks of `order` that share a page with `span`, as sets, lowest first.
    pub fn touching(span: Span, order: Order) -> impl Iterator<Item = Self> {
        let end = if span.is_empty() { 0 } else { span.end.div_ceil(order.pages()) };
        let words = word_masks(span.start >> order.get(), end);
        words.map(move |(window, mask)| Self { order, window, mask })
    }

    /// This set with `block` added. Returns `None` unless `block` has the set's order and window,
    /// and lies above all its members.
    pub fn followed_by(self, block: Block) -> Option<Self> {
        self.joined_with(block.into())
    }

    /// This set with the blocks of `next` added. Returns `None` unless both have the same order and
    /// window, and `next` lies wholly above this set. Data that is stored in the blocks, lowest
    /// first, therefore keeps its sequence.
    pub fn joined_with(self, next: Self) -> Option<Self> {
        // This leaves only the lowest set bit.
        let lowest = next.mask & next.mask.wrapping_neg();
        self.union(next).filter(|_| lowest > self.mask)
    }

    /// The blocks of both sets. Returns `None` unless the sets have the same order and window, and
    /// no block in common.
    #[inline]
    pub fn union(self, other: Self) -> Option<Self> {
        let fits =
            (other.order, other.window) == (self.order, self.window) && self.mask & other.mask == 0;
        fits.then_some(Self { mask: self.mask | other.mask, ..self })
    }
}

/// Splits the bits `start..end` of a bitmap into words. Each item is the index of a word, and the
/// mask of those bits that lie in it.
pub(crate) fn word_masks(mut start: u64, end: u64) -> impl Iterator<Item = (u64, u64)> {
    iter::from_fn(move || {
        let count = end.checked_sub(start).filter(|left| *left > 0)?.min(64 - start % 64);
        let word = (start / 64, u64::MAX >> (64 - count) << (start % 64));
        start += count;
        Some(word)
    })
}
