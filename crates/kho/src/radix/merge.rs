//! Copying one tree into another. Only [`salvage`](crate::salvage) needs it.

use baton_mem::{AllocError, Order};

use super::ROOT_LEVEL;
use super::tree::{RadixTree, next_used};

impl RadixTree {
    /// Adds all blocks of `other`, a node at a time. After a failure it may have added some.
    pub(crate) fn merge(&mut self, other: &Self) -> Result<(), AllocError> {
        self.orders |= other.orders;
        self.merge_below(self.root().addr(), other.root().addr(), ROOT_LEVEL)
    }

    fn merge_below(&mut self, node: u64, other: u64, level: u32) -> Result<(), AllocError> {
        if level == 0 {
            // SAFETY: it is a leaf of the other tree, and so not this one's.
            let words: &[u64; 512] = unsafe { &*self.memory.ptr(other).cast() };
            let first = next_used(words, 0).unwrap_or(words.len());
            for (slot, word) in self.words(node)[first..].iter_mut().zip(&words[first..]) {
                *slot |= word;
            }
            return Ok(());
        }
        let mut from = 0;
        while let Some(index) = next_used(self.words(other), from) {
            if self.words(node)[index] == 0 {
                self.words(node)[index] =
                    self.memory.alloc_zeroed(Order::PAGE)?.into_raw().frame().addr();
            }
            let (child, other_child) = (self.words(node)[index], self.words(other)[index]);
            self.merge_below(child, other_child, level - 1)?;
            from = index + 1;
        }
        Ok(())
    }
}
