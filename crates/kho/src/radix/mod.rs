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

mod census;
#[cfg(feature = "extras")]
mod merge;
mod tree;
mod view;

use core::ops::ControlFlow;

use baton_mem::{Block, BlockSet, Frame, Order, PhysMemory};

pub use self::census::Census;
pub use self::tree::RadixTree;
pub(crate) use self::view::View;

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
pub(crate) fn word_key(set: BlockSet) -> u64 {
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

/// Most of a node is empty, so eight words share one test.
#[inline(always)]
fn are_zero([a, b, c, d, e, f, g, h]: [u64; 8]) -> bool {
    a | b | c | d | e | f | g | h == 0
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
            for (group, eight) in words.as_chunks::<8>().0.iter().enumerate() {
                if are_zero(zerocopy::transmute!(*eight)) {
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
