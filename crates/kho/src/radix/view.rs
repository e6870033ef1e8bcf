//! Looking blocks up in a tree that may belong to someone else, or be malformed.

use baton_mem::{Block, BlockSet, Frame, Order, PAGE_SIZE, PhysMemory, Span};

use super::{ROOT_LEVEL, slot, word_key};

/// Questions to a tree, whoever owns its nodes.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub memory: &'a dyn PhysMemory,
    pub root: u64,
    /// A bit for each order that may occur.
    pub orders: u64,
}

impl View<'_> {
    /// Those blocks of `set` that are in the tree.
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

    pub fn containing(&self, frame: Frame) -> Option<Block> {
        self.orders()
            .map(|order| Block::around(frame, order))
            .find(|block| !self.present((*block).into()).is_empty())
    }

    pub fn covers(&self, mut span: Span) -> bool {
        while !span.is_empty() {
            let Some(block) = self.containing(span.start()) else { return false };
            span = span.split_at((block.span().end_addr() - span.addr()) / PAGE_SIZE).1;
        }
        true
    }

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
