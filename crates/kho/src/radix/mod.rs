//! The radix tree, which lists the preserved memory.
//!
//! A successor has to learn quickly which pages to leave alone, be they one page or a million. A
//! bitmap does that well, but two things are missing from it. A bitmap of all possible addresses
//! would be huge and nearly empty, and it could not say that 512 pages belong together as one
//! block. So the bitmap is cut into pages, the *leaves*, and a leaf is allocated only when
//! one of its bits is needed. Five levels of tables lead to the leaves, just as page tables lead to
//! pages. And a bit stands for a whole block: each size of block has its own part of the bitmap.
//!
//! The *key* of a block is the number of its bit. The highest set bit of a key, the *marker*,
//! gives the order of the block, and the bits below it count the blocks of that order from address 0 on.
//! The format allows for addresses of 64 bits, so it takes 64 - 12 = 52 bits to count the single pages.
//! Larger blocks are fewer and need fewer bits, so their marker lies lower, and no two orders share a
//! key. Neighbours of one size have consecutive keys, and so they share a leaf.
//!
//! ```text
//! key = 1 << (52 - order) | address >> (12 + order)
//!
//! the page at 0x2c7000:              1 << 52 | 0x2c7 = 0x10_0000_0000_02c7
//! the block of order 9 at 0x600000:  1 << 43 | 0x3   = 0x00_0800_0000_0003
//! ```
//!
//! A table is a page of 512 physical addresses, so it takes nine bits of the key. A leaf is a page
//! of 32,768 bits, and takes the last fifteen:
//!
//! ```text
//! bit 59      51 50     42 41     33 32     24 23     15 14              6 5               0
//!    | level 5  | level 4 | level 3 | level 2 | level 1 | word in the leaf | bit in the word |
//! ```
//!
//! The code works on a whole word of a leaf at a time, which is a [`BlockSet`] of up to 64 blocks. So it
//! mostly uses the *word key*, `key >> 6`, which names one word of one leaf.

mod census;
mod nodes;
mod tree;
mod view;

use core::ops::ControlFlow;

use baton_mem::{Block, BlockSet, Frame, Order, PhysMemory};

pub use self::census::Census;
#[cfg(not(feature = "core-only"))]
pub(crate) use self::nodes::next_used;
pub use self::tree::RadixTree;
pub(crate) use self::view::View;

/// The level of the top table. A leaf counts as level 0.
pub(crate) const ROOT_LEVEL: u32 = 5;
/// Where the marker lies in the word key of a block of order 0.
const ORDER_0_MARKER: u32 = 52 - 6;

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

/// The *word key* of a set: the part of the key that all its blocks share.
///
/// The last six bits of a key select a bit in a word. Without them, each level is indexed by nine
/// bits, and so is the leaf.
#[inline]
pub(crate) fn word_key(set: BlockSet) -> u64 {
    1 << (ORDER_0_MARKER - set.order().get()) | set.window()
}

/// The index that a word key selects in a node of this level.
#[inline]
pub(crate) fn slot(word_key: u64, level: u32) -> usize {
    (word_key >> (9 * level)) as usize % 512
}

/// The blocks that the word `mask` of a leaf stands for. This is the reverse of [`word_key`], and
/// gives `None` for a key that no block can have.
#[inline]
pub(crate) fn decode(word_key: u64, mask: u64) -> Option<BlockSet> {
    let marker = word_key.checked_ilog2()?;
    let order = Order::new(ORDER_0_MARKER.checked_sub(marker)?)?;
    BlockSet::new(order, word_key ^ 1 << marker, mask)
}

/// Most of a node is empty, so a walk tests eight words at once.
#[inline(always)]
fn are_zero([a, b, c, d, e, f, g, h]: [u64; 8]) -> bool {
    a | b | c | d | e | f | g | h == 0
}

/// What a walk of the tree meets.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    /// The address of a *node*, which is a table or a leaf.
    Node(u64),
    /// A word of a leaf that is not zero.
    Word { word_key: u64, mask: u64 },
}

/// Shows `visit` each node and each word of the tree at the address `root`, in the order of the keys.
///
/// The tree may be malformed, so `visit` decides how the walk goes on. `Break` ends it.
/// `Continue(true)` enters the node that was shown, and `Continue(false)` skips that node. After a
/// word, either value lets the walk go on.
pub(crate) fn walk_steps<B>(
    memory: &dyn PhysMemory,
    root: u64,
    visit: &mut impl FnMut(Step) -> ControlFlow<B, bool>,
) -> ControlFlow<B> {
    descend(memory, root, ROOT_LEVEL, 0, visit)
}

/// Walks the node at `addr`. `prefix` has the bits of the key that have led to it.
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
        for (group, eight) in words.as_chunks::<8>().0.iter().enumerate() {
            if are_zero(zerocopy::transmute!(*eight)) {
                continue;
            }
            for (index, word) in (8 * group as u64..).zip(eight).filter(|(_, word)| **word != 0) {
                if level == 0 {
                    visit(Step::Word { word_key: prefix << 9 | index, mask: word.get() })?;
                } else {
                    descend(memory, word.get(), level - 1, prefix << 9 | index, visit)?;
                }
            }
        }
    }
    ControlFlow::Continue(())
}
