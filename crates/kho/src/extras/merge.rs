//! Copying one radix tree into another, for a kernel that has to leave the original unchanged.

use baton_mem::{AllocError, Order};

use crate::radix::{ROOT_LEVEL, RadixTree, next_used};

impl RadixTree {
    /// Adds all blocks of `other`, a node at a time. After a failure it may have added some.
    pub(crate) fn merge(&mut self, other: &Self) -> Result<(), AllocError> {
        self.orders |= other.orders;
        self.merge_below(self.root().addr(), other.root().addr(), ROOT_LEVEL)
    }

    fn merge_below(&mut self, node: u64, other: u64, level: u32) -> Result<(), AllocError> {
        // SAFETY: it is a node of the other tree, which is borrowed, and so not one of this tree.
        let words: &[u64; 512] = unsafe { &*self.memory.ptr(other).cast() };
        if level == 0 {
            let first = next_used(words, 0).unwrap_or(words.len());
            for (slot, word) in self.words(node)[first..].iter_mut().zip(&words[first..]) {
                *slot |= word;
            }
            return Ok(());
        }
        let mut from = 0;
        while let Some(index) = next_used(words, from) {
            if self.words(node)[index] == 0 {
                self.words(node)[index] =
                    self.memory.alloc_zeroed(Order::PAGE)?.into_raw().frame().addr();
            }
            let child = self.words(node)[index];
            self.merge_below(child, words[index], level - 1)?;
            from = index + 1;
        }
        Ok(())
    }
}
