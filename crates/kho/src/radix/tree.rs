//! A tree that owns its nodes.

use alloc::vec::Vec;
use core::ops::ControlFlow;

use baton_mem::{
    AllocError, Block, BlockSet, DirectMap, Folio, Frame, Memory, Order, PAGE_SIZE, Ram,
};

use super::{Census, ROOT_LEVEL, Step, View, are_zero, decode, slot, walk_steps, word_key};

/// A set of blocks in KHO's format. It owns its nodes, but not the blocks.
///
/// ```
/// use std::ops::ControlFlow;
/// use baton_kho::radix::RadixTree;
/// use baton_mem::{Block, Frame, Order};
///
/// let machine = baton_sim::Machine::new(64 << 20);
/// let mut tree = RadixTree::new(machine.cold_boot())?;
/// let block = Block::new(Frame::at(0x60_0000).unwrap(), Order::HUGE).unwrap();
///
/// tree.add(block)?;
/// assert_eq!(tree.walk(ControlFlow::Break), ControlFlow::Break(block));
/// tree.remove(block);
/// assert_eq!(tree.walk(ControlFlow::Break), ControlFlow::Continue(()));
/// # Ok::<(), baton_mem::AllocError>(())
/// ```
pub struct RadixTree {
    pub(super) memory: &'static Memory,
    map: DirectMap<'static>,
    root: Frame,
    /// A bit for each order that may occur.
    pub(super) orders: u64,
}

impl RadixTree {
    /// An empty tree.
    pub fn new(memory: &'static Memory) -> Result<Self, AllocError> {
        let root = memory.alloc_zeroed(Order::PAGE)?.into_raw().frame();
        // SAFETY: one zeroed page is a well-formed tree.
        Ok(unsafe { Self::from_raw(memory, root, 0) })
    }

    /// # Safety
    /// 1. The tree is well-formed: each node is reached once.
    /// 2. Its nodes are allocated pages of `memory` that nothing else owns.
    pub(crate) unsafe fn from_raw(memory: &'static Memory, root: Frame, orders: u64) -> Self {
        // SAFETY: the view only reads nodes, and only while the tree is borrowed.
        Self { memory, map: unsafe { memory.view() }, root, orders }
    }

    /// The most nodes that a tree can have whose blocks lie in `ram`, with orders up to `largest`.
    pub fn max_nodes(ram: &Ram, largest: Order) -> u64 {
        let top = ram.spans().iter().next_back().map_or(0, |span| span.end_addr() / PAGE_SIZE);
        let nodes_for = |order: Order| {
            let words = top.div_ceil(64 << order.get());
            (1..=ROOT_LEVEL).map(move |level| words.div_ceil(1 << (9 * level)))
        };
        1 + largest.downwards().flat_map(nodes_for).sum::<u64>()
    }

    pub(crate) fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// The page of the root table.
    pub fn root(&self) -> Frame {
        self.root
    }

    /// Adds a [`Block`] or a [`BlockSet`], creating missing nodes. A failure changes nothing.
    pub fn add(&mut self, blocks: impl Into<BlockSet>) -> Result<(), AllocError> {
        let set = blocks.into();
        let (mut node, deepest) = self.deepest_node(word_key(set));
        if deepest > 0 {
            let fresh: Result<Vec<Folio>, _> =
                (0..deepest).map(|_| self.memory.alloc_zeroed(Order::PAGE)).collect();
            for (level, child) in (1..=deepest).rev().zip(fresh?) {
                let child = child.into_raw().frame().addr();
                self.words(node)[slot(word_key(set), level)] = child;
                node = child;
            }
        }
        self.words(node)[slot(word_key(set), 0)] |= set.mask();
        self.orders |= 1 << set.order().get();
        Ok(())
    }

    /// Removes blocks if they are all there, and says whether they were. Empty nodes stay.
    #[inline]
    pub fn remove(&mut self, blocks: impl Into<BlockSet>) -> bool {
        let set = blocks.into();
        let (leaf, 0) = self.deepest_node(word_key(set)) else { return set.is_empty() };
        let word = &mut self.words(leaf)[slot(word_key(set), 0)];
        let present = *word & set.mask() == set.mask();
        if present {
            *word ^= set.mask();
        }
        present
    }

    /// Whether any of these very blocks is there.
    pub fn has_any(&self, set: BlockSet) -> bool {
        !self.view().present(set).is_empty()
    }

    /// The block that `frame` lies in.
    pub fn containing(&self, frame: Frame) -> Option<Block> {
        self.view().containing(frame)
    }

    /// Visits each block in the order of the keys, until `visit` breaks with a value.
    pub fn walk<B>(&self, mut visit: impl FnMut(Block) -> ControlFlow<B>) -> ControlFlow<B> {
        self.walk_sets(|set| set.blocks().try_for_each(&mut visit))
    }

    /// The same walk, a leaf word at a time.
    pub fn walk_sets<B>(
        &self,
        mut visit: impl FnMut(BlockSet) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.walk_steps(&mut |step| {
            if let Step::Word { word_key, mask } = step {
                decode(word_key, mask).map_or(ControlFlow::Continue(()), &mut visit)?;
            }
            ControlFlow::Continue(true)
        })
    }

    /// Counts blocks and nodes.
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
        self.free_below(self.root.addr(), ROOT_LEVEL, false)
    }

    pub(crate) fn view(&self) -> View<'_> {
        View { memory: &self.map, root: self.root.addr(), orders: self.orders }
    }

    pub(crate) fn for_each_step(&self, mut visit: impl FnMut(Step)) {
        let _: ControlFlow<()> = self.walk_steps(&mut |step| {
            visit(step);
            ControlFlow::Continue(true)
        });
    }

    fn walk_steps<B>(
        &self,
        visit: &mut impl FnMut(Step) -> ControlFlow<B, bool>,
    ) -> ControlFlow<B> {
        walk_steps(&self.map, self.root.addr(), visit)
    }

    /// The last node on the way to a leaf word, and its level.
    #[inline]
    fn deepest_node(&mut self, word_key: u64) -> (u64, u32) {
        let mut node = self.root.addr();
        for level in (1..=ROOT_LEVEL).rev() {
            match self.words(node)[slot(word_key, level)] {
                0 => return (node, level),
                child => node = child,
            }
        }
        (node, 0)
    }

    /// Frees the empty nodes below `node`, or `all` of them, and says whether it is empty now.
    fn free_below(&mut self, node: u64, level: u32, all: bool) -> bool {
        let mut from = 0;
        let mut empty = true;
        while let Some(index) = next_used(self.words(node), from) {
            if level == 0 {
                return all;
            }
            let child = self.words(node)[index];
            if self.free_below(child, level - 1, all) {
                self.words(node)[index] = 0;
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

    #[inline]
    pub(super) fn words(&mut self, node: u64) -> &mut [u64; 512] {
        // SAFETY: `node` is always the root or read from a table, so it is a page that this tree
        // owns, or one that `merge` has borrowed.
        unsafe { &mut *self.memory.ptr(node).cast() }
    }
}

/// The first word from `from` on that is not 0.
pub(super) fn next_used(words: &[u64; 512], from: usize) -> Option<usize> {
    let (eights, _) = words[from..].as_chunks::<8>();
    let from = from + 8 * eights.iter().take_while(|eight| are_zero(**eight)).count();
    Some(from + words[from..].iter().position(|word| *word != 0)?)
}

impl Drop for RadixTree {
    fn drop(&mut self) {
        self.free_below(self.root.addr(), ROOT_LEVEL, true);
        self.free_node(self.root.addr());
    }
}
