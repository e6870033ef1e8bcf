//! Looking blocks up in a radix tree.
//!
//! A successor has to ask questions of a tree before it owns it, and before it knows that the tree is
//! well-formed. So these lookups only read, and they check each address that they follow.

use baton_mem::{Block, BlockSet, Frame, Order, PAGE_SIZE, PhysMemory, Span};

use super::{ROOT_LEVEL, slot, word_key};

/// A tree to read, whoever owns its nodes.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub memory: &'a dyn PhysMemory,
    pub root: u64,
    /// Bit `n` is set if the tree may hold a block of order `n`.
    pub orders: u64,
}

impl View<'_> {
    /// The part of `set` that is in the tree. Each level gives the address of the next node, and the
    /// leaf gives the word of bits.
    pub fn present(&self, set: BlockSet) -> BlockSet {
        let child = |node: u64, level: u32| {
            let words = self.memory.words(Frame::at(node).filter(|_| node != 0)?)?;
            Some(words[slot(word_key(set), level)].get())
        };
        set.and((0..=ROOT_LEVEL).rev().try_fold(self.root, child).unwrap_or(0))
    }

    fn orders(&self) -> impl Iterator<Item = Order> {
        let orders = self.orders;
        (0..64 - orders.leading_zeros())
            .filter(move |n| orders >> n & 1 != 0)
            .filter_map(Order::new)
    }

    /// The block that `frame` lies in. A key needs an order, so this tries each order in turn.
    pub fn containing(&self, frame: Frame) -> Option<Block> {
        self.orders()
            .map(|order| Block::around(frame, order))
            .find(|block| !self.present((*block).into()).is_empty())
    }

    /// Whether every page of `span` lies in some block.
    pub fn covers(&self, mut span: Span) -> bool {
        while !span.is_empty() {
            let Some(block) = self.containing(span.start()) else { return false };
            span = span.split_at((block.span().end_addr() - span.addr()) / PAGE_SIZE).1;
        }
        true
    }

    /// Whether a block of any order has a page in common with `set`.
    pub fn overlaps(&self, set: BlockSet) -> bool {
        self.orders().any(|order| {
            let hit = |span: Span| {
                BlockSet::touching(span, order).any(|near| !self.present(near).is_empty())
            };
            if order == set.order() {
                !self.present(set).is_empty()
            } else {
                hit(set.hull()) && set.spans().any(hit)
            }
        })
    }
}
