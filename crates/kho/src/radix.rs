//! The radix tree that records blocks of all orders.
//!
//! ```text
//! key = 1 << (52 - order) | address >> (12 + order)
//!
//! bit 59      51 50     42 41     33 32     24 23     15 14              0
//!    | level 5  | level 4 | level 3 | level 2 | level 1 | bit in the leaf |
//! ```
//!
//! A table is a page of 512 addresses and a leaf is a page of 32,768 bits. Everything here goes a
//! leaf word at a time, so it takes and gives a [`BlockSet`].

use alloc::vec::Vec;
use core::fmt;
use core::ops::ControlFlow;

use baton_mem::{
    AllocError, Block, BlockSet, DirectMap, Folio, Frame, Memory, Order, PAGE_SIZE, PhysMemory,
    Size, Span,
};

const ROOT_LEVEL: u32 = 5;
const ORDER_0_MARKER: u32 = 52;

/// The key of `block`.
///
/// ```
/// use baton_mem::{Block, Frame, Order};
///
/// let key = |addr, order| {
///     baton_kho::radix::key(Block::new(Frame::at(addr).unwrap(), Order::new(order).unwrap()).unwrap())
/// };
/// assert_eq!(key(0x2c7000, 0), 0x100000000002c7);
/// assert_eq!(key(0x254000, 2), 0x4000000000095);
/// assert_eq!(key(0x600000, 9), 0x80000000003);
/// ```
pub fn key(block: Block) -> u64 {
    let set = BlockSet::from(block);
    word_key(set) << 6 | u64::from(set.mask().trailing_zeros())
}

/// The key without its last six bits. Then every level, the leaf too, takes nine.
#[inline]
fn word_key(set: BlockSet) -> u64 {
    1 << (ORDER_0_MARKER - 6 - set.order().get()) | set.window()
}

#[inline]
fn slot(word_key: u64, level: u32) -> usize {
    (word_key >> (9 * level)) as usize % 512
}

#[inline]
pub(crate) fn decode(word_key: u64, mask: u64) -> Option<BlockSet> {
    let marker = word_key.checked_ilog2()?;
    BlockSet::new(
        Order::new((ORDER_0_MARKER - 6).checked_sub(marker)?)?,
        word_key ^ 1 << marker,
        mask,
    )
}

/// What a walk meets, in the order of the keys.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    /// A pointer to a table or a leaf.
    Node(u64),
    /// A word of a leaf that is not zero.
    Word { word_key: u64, mask: u64 },
}

/// Walks a tree that may be malformed. It enters a node only if `visit` continues with `true`.
pub(crate) fn walk_steps<B>(
    memory: &dyn PhysMemory,
    root: u64,
    visit: &mut impl FnMut(Step) -> ControlFlow<B, bool>,
) -> ControlFlow<B> {
    fn descend<B>(
        memory: &dyn PhysMemory,
        addr: u64,
        level: u32,
        prefix: u64,
        visit: &mut impl FnMut(Step) -> ControlFlow<B, bool>,
    ) -> ControlFlow<B> {
        if visit(Step::Node(addr))?
            && let Some(words) = Frame::at(addr).and_then(|frame| memory.words(frame))
        {
            // Most of a node is empty, so eight words share one test.
            for (group, eight) in words.as_chunks::<8>().0.iter().enumerate() {
                if eight.iter().fold(0, |any, word| any | word.get()) == 0 {
                    continue;
                }
                for (index, word) in (8 * group as u64..).zip(eight).filter(|(_, word)| **word != 0)
                {
                    match level {
                        0 => drop(visit(Step::Word {
                            word_key: prefix << 9 | index,
                            mask: word.get(),
                        })?),
                        _ => descend(memory, word.get(), level - 1, prefix << 9 | index, visit)?,
                    }
                }
            }
        }
        ControlFlow::Continue(())
    }
    descend(memory, root, ROOT_LEVEL, 0, visit)
}

/// How many blocks of each order a tree holds. It prints as a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Census {
    /// Blocks, by order.
    pub blocks: [u64; Order::COUNT],
    /// The tree's own pages.
    pub nodes: u64,
}

impl Default for Census {
    fn default() -> Self {
        Self { blocks: [0; Order::COUNT], nodes: 0 }
    }
}

impl Census {
    #[inline]
    pub(crate) fn count(&mut self, set: BlockSet) {
        self.blocks[set.order().get() as usize] += u64::from(set.mask().count_ones());
    }

    /// The orders that occur, each with its number of blocks.
    pub fn orders(&self) -> impl Iterator<Item = (Order, u64)> + '_ {
        (0..).map_while(Order::new).zip(self.blocks).filter(|(_, blocks)| *blocks > 0)
    }

    /// The pages in all blocks.
    pub fn pages(&self) -> u64 {
        self.orders().map(|(order, blocks)| blocks * order.pages()).sum()
    }
}

impl fmt::Display for Census {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (order, blocks) in self.orders() {
            writeln!(f, "order {order:>2}: {blocks:>7} x {}", Size(order.bytes()))?;
        }
        writeln!(
            f,
            "{} KiB preserved, in a tree of {} pages",
            self.pages() * PAGE_SIZE / 1024,
            self.nodes
        )
    }
}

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
    memory: &'static Memory,
    map: DirectMap<'static>,
    root: Frame,
    orders: u64,
}

impl RadixTree {
    /// An empty tree.
    pub fn new(memory: &'static Memory) -> Result<Self, AllocError> {
        let root = memory.alloc_zeroed(Order::PAGE)?.into_raw().frame();
        // SAFETY: one zeroed page is a well-formed tree.
        Ok(unsafe { Self::from_raw(memory, root, 0) })
    }

    /// # Safety
    /// The tree is well-formed, and its nodes are allocated pages that nothing else owns.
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
        while let Some(skipped) = self.words(node)[from..].iter().position(|word| *word != 0) {
            if level == 0 {
                return all;
            }
            let index = from + skipped;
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
    fn words(&mut self, node: u64) -> &mut [u64; 512] {
        // SAFETY: `node` is always the root or read from a table, so it is a page the tree owns.
        unsafe { &mut *self.memory.ptr(node).cast() }
    }
}

impl Drop for RadixTree {
    fn drop(&mut self) {
        self.free_below(self.root.addr(), ROOT_LEVEL, true);
        self.free_node(self.root.addr());
    }
}
