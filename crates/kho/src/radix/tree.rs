//! Adding blocks to a radix tree, and removing them.
//!
//! Preserving a block sets its bit in the outgoing tree, and restoring it clears its bit in the
//! incoming one. `nodes` has the work on a tree as a whole: listing, counting and freeing it.

use alloc::vec::Vec;
use core::sync::atomic::{Ordering, compiler_fence};

use baton_mem::{AllocError, Block, BlockSet, DirectMap, Folio, Frame, Memory, Order};

use super::{ROOT_LEVEL, View, slot, word_key};

/// A set of blocks in KHO's format. The tree owns the pages of its nodes, but not the blocks.
///
/// ```
/// use baton_kho::radix::RadixTree;
/// use baton_mem::{Block, Frame, Order};
///
/// let machine = baton_sim::Machine::new(64 << 20);
/// let mut tree = RadixTree::new(machine.cold_boot())?;
/// let block = Block::new(Frame::at(0x60_0000).unwrap(), Order::HUGE).unwrap();
///
/// tree.add(block)?;
/// assert_eq!(tree.containing(block.frame()), Some(block));
/// tree.remove(block);
/// assert_eq!(tree.containing(block.frame()), None);
/// # Ok::<(), baton_mem::AllocError>(())
/// ```
pub struct RadixTree {
    pub(crate) memory: &'static Memory,
    /// Reads the nodes by their physical address.
    pub(super) map: DirectMap<'static>,
    root: Frame,
    /// Bit `n` is set if the tree may hold a block of order `n`. A search tries only those orders.
    pub(crate) orders: u64,
}

impl RadixTree {
    /// An empty tree.
    pub fn new(memory: &'static Memory) -> Result<Self, AllocError> {
        let root = memory.alloc_zeroed(Order::PAGE)?.into_raw().frame();
        // SAFETY: one zeroed page is a well-formed tree.
        Ok(unsafe { Self::from_raw(memory, root, 0) })
    }

    /// Takes charge of a tree that is in memory already, such as the one that came in.
    ///
    /// # Safety
    /// 1. The tree is well-formed: each node is reached once.
    /// 2. Its nodes are allocated pages of `memory` that nothing else owns.
    pub(crate) unsafe fn from_raw(memory: &'static Memory, root: Frame, orders: u64) -> Self {
        // SAFETY: the view only reads nodes, and only while the tree is borrowed.
        Self { memory, map: unsafe { memory.view() }, root, orders }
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
            // All missing nodes are allocated before any is linked, so that a failure leaves none.
            let fresh: Result<Vec<Folio>, _> =
                (0..deepest).map(|_| self.memory.alloc_zeroed(Order::PAGE)).collect();
            for (level, child) in (1..=deepest).rev().zip(fresh?) {
                let child = child.into_raw().frame().addr();
                write_in_order(&mut self.words(node)[slot(word_key(set), level)], child);
                node = child;
            }
        }
        let word = &mut self.words(node)[slot(word_key(set), 0)];
        write_in_order(word, *word | set.mask());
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
            write_in_order(word, *word ^ set.mask());
        }
        present
    }

    /// Whether the tree has any block of `set`. A block of another order in the same place does not count.
    pub fn has_any(&self, set: BlockSet) -> bool {
        !self.view().present(set).is_empty()
    }

    /// The block that `frame` lies in.
    pub fn containing(&self, frame: Frame) -> Option<Block> {
        self.view().containing(frame)
    }

    pub(crate) fn view(&self) -> View<'_> {
        View { memory: &self.map, root: self.root.addr(), orders: self.orders }
    }

    /// Follows a word key down from the root for as long as there are nodes. It returns the address
    /// of the last node and its level, which is 0 if the leaf exists.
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

    /// The content of the node at the address `node`.
    #[inline]
    pub(crate) fn words(&mut self, node: u64) -> &mut [u64; 512] {
        // SAFETY: `node` is always the root or read from a table, so it is a page that this tree
        // owns.
        unsafe { &mut *self.memory.ptr(node).cast() }
    }
}

/// Changes one word of a node. A kernel may crash at any instruction, and the next one then reads
/// its trees. So the compiler must not move this write past another, or leave it out.
#[inline]
pub(super) fn write_in_order(word: &mut u64, value: u64) {
    compiler_fence(Ordering::SeqCst);
    // SAFETY: the pointer comes from a reference.
    unsafe { core::ptr::write_volatile(word, value) };
    compiler_fence(Ordering::SeqCst);
}
