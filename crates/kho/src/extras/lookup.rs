//! Looking blocks up in a tree that this kernel owns.
//!
//! A `View` checks each address that it follows, because its tree may be malformed. A tree that has
//! been validated or built here needs no such checks, and a lookup without them takes a tenth of
//! the time. That counts for a subsystem with a million pages.

use core::slice;

use baton_mem::{Block, BlockSet, Frame, Order, PAGE_SIZE, PhysMemory, progress};

use crate::Incoming;
use crate::radix::{ROOT_LEVEL, RadixTree, slot, word_key};

impl RadixTree {
    /// The part of `set` that is in the tree.
    pub fn present(&self, set: BlockSet) -> BlockSet {
        let key = word_key(set);
        let down = |node: u64, level: u32| {
            // SAFETY: `node` is the root or was read from a table, so it is a node of this tree.
            let word = unsafe { *self.memory.ptr(node).cast::<u64>().add(slot(key, level)) };
            (word != 0).then_some(word)
        };
        // Written out, the levels take a third of the instructions that a loop over them does.
        let word = || {
            down(down(down(down(down(down(self.root().addr(), ROOT_LEVEL)?, 4)?, 3)?, 2)?, 1)?, 0)
        };
        set.and(word().unwrap_or(0))
    }
}

impl Incoming {
    /// Whether all blocks of `set` are there to be claimed.
    pub fn lists(&self, set: BlockSet) -> bool {
        self.tree.as_ref().map_or(set.is_empty(), |tree| tree.present(set) == set)
    }
}

/// Reads the same memory as the handover itself does, and is quicker for a single page.
pub(crate) struct Unclaimed<'a>(pub &'a Incoming);

impl PhysMemory for Unclaimed<'_> {
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]> {
        let page =
            Frame::at(addr - addr % PAGE_SIZE).filter(|_| len <= PAGE_SIZE - addr % PAGE_SIZE);
        if page.is_some_and(|page| self.0.lists(Block::around(page, Order::PAGE).into())) {
            progress::note();
            // SAFETY: the page is in the tree, so it is RAM, and the handover is its only owner.
            return Some(unsafe { slice::from_raw_parts(self.0.memory().ptr(addr), len as usize) });
        }
        self.0.bytes(addr, len)
    }
}
