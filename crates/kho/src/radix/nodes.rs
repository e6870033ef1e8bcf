//! Work on a radix tree as a whole: listing its blocks, counting them, and freeing its nodes.
//!
//! Removing a block only clears a bit, so that adding it again cannot fail for lack of memory. The
//! nodes that this leaves empty are freed later, all in one pass.

use core::ops::ControlFlow;

use baton_mem::{Block, BlockSet, Frame, Order, PAGE_SIZE, Ram};

use super::tree::write_in_order;
use super::{Census, ROOT_LEVEL, RadixTree, Step, are_zero, decode, walk_steps};

impl RadixTree {
    /// The most nodes that a tree can have whose blocks lie in `ram`, with orders up to `largest`.
    pub fn max_nodes(ram: &Ram, largest: Order) -> u64 {
        let top = ram.spans().iter().next_back().map_or(0, |span| span.end_addr() / PAGE_SIZE);
        let nodes_for = |order: Order| {
            let words = top.div_ceil(64 << order.get());
            (1..=ROOT_LEVEL).map(move |level| words.div_ceil(1 << (9 * level)))
        };
        1 + largest.downwards().flat_map(nodes_for).sum::<u64>()
    }

    /// Visits each block in the order of the keys, until `visit` breaks with a value.
    pub fn walk<B>(&self, mut visit: impl FnMut(Block) -> ControlFlow<B>) -> ControlFlow<B> {
        self.walk_sets(|set| set.blocks().try_for_each(&mut visit))
    }

    /// Like [`Self::walk`], but it visits a whole word of a leaf at a time.
    pub fn walk_sets<B>(
        &self,
        mut visit: impl FnMut(BlockSet) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        walk_steps(&self.map, self.root().addr(), &mut |step| {
            if let Step::Word { word_key, mask } = step {
                decode(word_key, mask).map_or(ControlFlow::Continue(()), &mut visit)?;
            }
            ControlFlow::Continue(true)
        })
    }

    /// Counts the tree's blocks and nodes.
    pub fn census(&self) -> Census {
        let mut census = Census::default();
        self.for_each_step(|step| match step {
            Step::Node(_) => census.nodes += 1,
            Step::Word { word_key, mask } => {
                census.count(decode(word_key, mask).unwrap_or(BlockSet::EMPTY))
            }
        });
        census
    }

    /// Frees the nodes that lead to no block, and says whether the tree is empty.
    pub fn prune(&mut self) -> bool {
        self.free_below(self.root().addr(), ROOT_LEVEL, false)
    }

    pub(crate) fn for_each_step(&self, mut visit: impl FnMut(Step)) {
        let _: ControlFlow<()> = walk_steps(&self.map, self.root().addr(), &mut |step| {
            visit(step);
            ControlFlow::Continue(true)
        });
    }

    /// Frees the empty nodes below `node`, and says whether `node` is empty afterwards. With `all`,
    /// every node counts as empty.
    fn free_below(&mut self, node: u64, level: u32, all: bool) -> bool {
        let mut from = 0;
        let mut empty = true;
        while let Some(index) = next_used(self.words(node), from) {
            if level == 0 {
                return all;
            }
            let child = self.words(node)[index];
            if self.free_below(child, level - 1, all) {
                write_in_order(&mut self.words(node)[index], 0);
                self.free_node(child);
            } else {
                empty = false;
            }
            from = index + 1;
        }
        empty
    }

    fn free_node(&mut self, node: u64) {
        // SAFETY: the tree owns its nodes, and no pointer to this one is left.
        unsafe { self.memory.free(Frame::at(node).expect("nodes are pages").span()) }
    }
}

/// The index of the first word from `from` on that is not 0.
pub(crate) fn next_used(words: &[u64; 512], from: usize) -> Option<usize> {
    let (eights, _) = words[from..].as_chunks::<8>();
    let from = from + 8 * eights.iter().take_while(|eight| are_zero(**eight)).count();
    Some(from + words[from..].iter().position(|word| *word != 0)?)
}

impl Drop for RadixTree {
    fn drop(&mut self) {
        self.free_below(self.root().addr(), ROOT_LEVEL, true);
        self.free_node(self.root().addr());
    }
}
