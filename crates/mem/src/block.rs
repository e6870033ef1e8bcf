//! Blocks of pages, the unit in which memory is allocated and handed over.
//!
//! A [`Block`] is 1, 2, 4, 8, ... pages at an address that is a multiple of its size. The exponent
//! is its [`Order`]. Because of this alignment, the blocks of one order divide memory evenly and
//! can be numbered: block `n` of order 2 is the pages `4n` to `4n + 3`. So a bitmap with one bit
//! for each number can say which blocks of an order are free, or which are preserved.
//!
//! A handover may hold hundreds of thousands of blocks, and the machine serves nobody while the
//! next kernel goes through them. So they are passed around 64 at a time, as one word of such a
//! bitmap. That word is a [`BlockSet`].
//!
//! These types only describe memory, and own none of it.

use core::{fmt, iter};

use crate::addr::{FRAME_LIMIT, Frame, PAGE_SIZE, Span};

/// The size of a block: a block of order `n` has `2^n` pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Order(u8);

impl Order {
    /// The order of a single page.
    pub const PAGE: Self = Self(0);
    /// The order of a huge page, which has 2 MiB.
    pub const HUGE: Self = Self(9);
    /// The largest order that the page allocator hands out as one block, 4 MiB.
    pub const MAX_ALLOC: Self = Self(10);
    /// How many orders there are. A block of the largest one fills the physical address space.
    pub const COUNT: usize = 41;

    /// Order `n`, or `None` if such a block would be larger than the physical address space.
    pub const fn new(n: u32) -> Option<Self> {
        if (n as usize) < Self::COUNT { Some(Self(n as u8)) } else { None }
    }

    /// The smallest order whose blocks have room for `bytes` bytes.
    pub fn holding(bytes: u64) -> Option<Self> {
        Self::new(bytes.div_ceil(PAGE_SIZE).next_power_of_two().ilog2())
    }

    /// This order, lowered if necessary until a block has at most `pages` pages. If `pages` is 0,
    /// the result is order 0.
    pub fn capped(self, pages: u64) -> Self {
        Self(self.0.min(pages.max(1).ilog2() as u8))
    }

    /// This order and all below it, largest first.
    pub fn downwards(self) -> impl Iterator<Item = Self> {
        (0..=self.0).rev().map(Self)
    }

    /// The order as a plain number.
    pub const fn get(self) -> u32 {
        self.0 as u32
    }

    /// The number of pages in a block of this order.
    pub const fn pages(self) -> u64 {
        1 << self.0
    }

    /// The number of bytes in a block of this order.
    pub const fn bytes(self) -> u64 {
        PAGE_SIZE << self.0
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A run of `2^order` pages at an address that is a multiple of its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Block {
    frame: Frame,
    order: Order,
}

impl Block {
    /// The block that starts at `frame`, or `None` if `frame` is not aligned for `order`.
    pub fn new(frame: Frame, order: Order) -> Option<Self> {
        frame.0.is_multiple_of(order.pages()).then_some(Self { frame, order })
    }

    /// The block of the given order that contains `frame`.
    pub const fn around(frame: Frame, order: Order) -> Self {
        Self { frame: Frame(frame.0 >> order.0 << order.0), order }
    }

    /// The largest block that starts where `span` starts and fits into it, or `None` if `span` is
    /// empty.
    pub fn first_in(span: Span) -> Option<Self> {
        // The length of the span limits the order, and so does the alignment of its start.
        let order = span.pages().checked_ilog2()?.min(span.start.trailing_zeros());
        Some(Self { frame: span.start(), order: Order(order as u8) })
    }

    /// The block's first page.
    pub const fn frame(self) -> Frame {
        self.frame
    }

    /// The block's order.
    pub const fn order(self) -> Order {
        self.order
    }

    /// All pages of the block.
    pub const fn span(self) -> Span {
        Span { start: self.frame.0, end: self.frame.0 + self.order.pages() }
    }
}

/// Up to 64 blocks of one order: one word of a bitmap that has a bit for each block of that order.
///
/// The *window* is the index of the word in that bitmap, and the *mask* is the word itself. So bit
/// `i` of the mask stands for block number `64 * window + i`. For example, order 0 with window 2
/// and mask `0b101` is the pages 128 and 130.
///
/// The page allocator and the record of preserved memory in a handover both consist of such words,
/// so a set can go from one to the other without a loop over its blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockSet {
    pub(crate) order: Order,
    pub(crate) window: u64,
    pub(crate) mask: u64,
}

impl BlockSet {
    /// A set without blocks.
    pub const EMPTY: Self = Self { order: Order::PAGE, window: 0, mask: 0 };

    /// The set with these parts, or `None` if it would reach beyond the physical address space.
    pub fn new(order: Order, window: u64, mask: u64) -> Option<Self> {
        let blocks = FRAME_LIMIT >> order.0;
        let end = window.checked_mul(64)?.checked_add(64 - u64::from(mask.leading_zeros()))?;
        (end <= blocks).then_some(Self { order, window, mask })
    }

    /// The order that all blocks of the set have.
    pub const fn order(self) -> Order {
        self.order
    }

    /// The index of the word in its bitmap. Bit 0 of the mask stands for block `64 * window`.
    pub const fn window(self) -> u64 {
        self.window
    }

    /// The word itself, in which each block of the set has its bit set.
    pub const fn mask(self) -> u64 {
        self.mask
    }

    /// Those blocks of the set whose bit is also set in `mask`.
    pub const fn and(self, mask: u64) -> Self {
        Self { mask: self.mask & mask, ..self }
    }

    /// Those blocks of the set that lie above `block`, which has to be one of its members.
    pub fn above(self, block: Block) -> Self {
        let position = Self::from(block).mask.trailing_zeros();
        self.and(u64::MAX.unbounded_shl(position + 1))
    }

    /// Whether the set has no blocks.
    pub const fn is_empty(self) -> bool {
        self.mask == 0
    }

    /// The number of pages in all blocks.
    pub const fn pages(self) -> u64 {
        (self.mask.count_ones() as u64) << self.order.0
    }

    /// The smallest span that contains all blocks of the set, and so also the gaps between them.
    #[inline]
    pub fn hull(self) -> Span {
        let end = 64 - self.mask.leading_zeros();
        self.span_of(self.mask.trailing_zeros().min(end), end)
    }

    /// The blocks, lowest first.
    pub fn blocks(self) -> impl Iterator<Item = Block> {
        let mut mask = self.mask;
        iter::from_fn(move || {
            let bit = (mask != 0).then(|| mask.trailing_zeros())?;
            // This clears the lowest set bit.
            mask &= mask - 1;
            Some(Block { frame: self.span_of(bit, bit).start(), order: self.order })
        })
    }

    /// The pages of the set as runs, lowest first. Adjacent blocks form one run.
    pub fn spans(self) -> impl Iterator<Item = Span> {
        let mut mask = self.mask;
        iter::from_fn(move || {
            let start = (mask != 0).then(|| mask.trailing_zeros())?;
            let end = start + (mask >> start).trailing_ones();
            mask &= u64::MAX.unbounded_shl(end);
            Some(self.span_of(start, end))
        })
    }

    /// The pages that the bits `start_bit..end_bit` of the mask stand for.
    #[inline]
    fn span_of(self, start_bit: u32, end_bit: u32) -> Span {
        let frame = |bit: u32| (self.window * 64 + u64::from(bit)) << self.order.0;
        Span { start: frame(start_bit), end: frame(end_bit) }
    }
}

impl From<Block> for BlockSet {
    #[inline]
    fn from(block: Block) -> Self {
        let number = block.frame.0 >> block.order.0;
        Self { order: block.order, window: number / 64, mask: 1 << (number % 64) }
    }
}
