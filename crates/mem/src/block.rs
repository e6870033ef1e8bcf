//! Naturally aligned blocks of pages, alone or 64 to a word.

use core::{fmt, iter};

use crate::addr::{FRAME_LIMIT, Frame, PAGE_SIZE, Span};

/// The size of a block: order `n` is `2^n` pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Order(u8);

impl Order {
    /// One page.
    pub const PAGE: Self = Self(0);
    /// 2 MiB, the size of a huge page.
    pub const HUGE: Self = Self(9);
    /// The largest order that the buddy allocator hands out.
    pub const MAX_ALLOC: Self = Self(10);
    /// How many orders there are. The largest spans the physical address space.
    pub const COUNT: usize = 41;

    /// Order `n`, if blocks that large can exist.
    pub const fn new(n: u32) -> Option<Self> {
        if (n as usize) < Self::COUNT { Some(Self(n as u8)) } else { None }
    }

    /// The smallest order that holds `bytes`.
    pub fn holding(bytes: u64) -> Option<Self> {
        Self::new(bytes.div_ceil(PAGE_SIZE).next_power_of_two().ilog2())
    }

    /// The largest order up to this one that has at most `pages` pages, or else order 0.
    pub fn capped(self, pages: u64) -> Self {
        Self(self.0.min(pages.max(1).ilog2() as u8))
    }

    /// This order and all below it, largest first.
    pub fn downwards(self) -> impl Iterator<Item = Self> {
        (0..=self.0).rev().map(Self)
    }

    /// The exponent.
    pub const fn get(self) -> u32 {
        self.0 as u32
    }

    /// Pages in a block.
    pub const fn pages(self) -> u64 {
        1 << self.0
    }

    /// Bytes in a block.
    pub const fn bytes(self) -> u64 {
        PAGE_SIZE << self.0
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// `2^order` pages at an address that is a multiple of their size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Block {
    frame: Frame,
    order: Order,
}

impl Block {
    /// The block that starts at `frame`, if that is aligned for `order`.
    pub fn new(frame: Frame, order: Order) -> Option<Self> {
        frame.0.is_multiple_of(order.pages()).then_some(Self { frame, order })
    }

    /// The block of this order that `frame` lies in.
    pub const fn around(frame: Frame, order: Order) -> Self {
        Self { frame: Frame(frame.0 >> order.0 << order.0), order }
    }

    /// The largest block at the start of `span`, unless that is empty.
    pub fn first_in(span: Span) -> Option<Self> {
        let order = span.pages().checked_ilog2()?.min(span.start.trailing_zeros());
        Some(Self { frame: span.start(), order: Order(order as u8) })
    }

    /// The first page.
    pub const fn frame(self) -> Frame {
        self.frame
    }

    /// The size.
    pub const fn order(self) -> Order {
        self.order
    }

    /// The pages.
    pub const fn span(self) -> Span {
        Span { start: self.frame.0, end: self.frame.0 + self.order.pages() }
    }
}

/// Up to 64 blocks of one order that lie close together: bit `i` of the mask stands for block
/// number `64 * window + i`.
///
/// This is one word of a bitmap, be it the allocator's or a leaf of KHO's radix tree. Passing
/// words instead of blocks is what keeps a handover free of work per page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockSet {
    pub(crate) order: Order,
    pub(crate) window: u64,
    pub(crate) mask: u64,
}

impl BlockSet {
    /// No blocks.
    pub const EMPTY: Self = Self { order: Order::PAGE, window: 0, mask: 0 };

    /// The set, if all its blocks have physical addresses.
    pub fn new(order: Order, window: u64, mask: u64) -> Option<Self> {
        let blocks = FRAME_LIMIT >> order.0;
        let end = window.checked_mul(64)?.checked_add(64 - u64::from(mask.leading_zeros()))?;
        (end <= blocks).then_some(Self { order, window, mask })
    }

    /// The order of every block.
    pub const fn order(self) -> Order {
        self.order
    }

    /// Which run of 64 blocks the mask describes.
    pub const fn window(self) -> u64 {
        self.window
    }

    /// A bit for each block.
    pub const fn mask(self) -> u64 {
        self.mask
    }

    /// The blocks whose bit is also set in `mask`.
    pub const fn and(self, mask: u64) -> Self {
        Self { mask: self.mask & mask, ..self }
    }

    /// The blocks that lie above `block`, which is one of the set's.
    pub fn above(self, block: Block) -> Self {
        let position = Self::from(block).mask.trailing_zeros();
        self.and(u64::MAX.unbounded_shl(position + 1))
    }

    /// Whether it has no blocks.
    pub const fn is_empty(self) -> bool {
        self.mask == 0
    }

    /// The number of pages in all blocks.
    pub const fn pages(self) -> u64 {
        (self.mask.count_ones() as u64) << self.order.0
    }

    /// From the start of the first block to the end of the last.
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
            mask &= mask - 1;
            Some(Block { frame: self.span_of(bit, bit).start(), order: self.order })
        })
    }

    /// The runs of adjacent blocks, lowest first.
    pub fn spans(self) -> impl Iterator<Item = Span> {
        let mut mask = self.mask;
        iter::from_fn(move || {
            let start = (mask != 0).then(|| mask.trailing_zeros())?;
            let end = start + (mask >> start).trailing_ones();
            mask &= u64::MAX.unbounded_shl(end);
            Some(self.span_of(start, end))
        })
    }

    /// The same pages as blocks of order 0, lowest first.
    pub fn single_pages(self) -> impl Iterator<Item = Self> {
        let (as_it_is, to_split) =
            if self.order == Order::PAGE { (self, Self::EMPTY) } else { (Self::EMPTY, self) };
        let split = to_split.spans().flat_map(|span| Self::touching(span, Order::PAGE));
        split.chain(Some(as_it_is).filter(|set| !set.is_empty()))
    }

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
