//! Physical addresses as types: a [`Frame`] is one page, and a [`Span`] is a run of pages.
//!
//! A kernel that receives a handover reads many addresses that another kernel wrote, and any of
//! them may be unaligned or absurdly large. So the constructors here check their input and return
//! `None` for a bad one. Code that holds a `Frame` or a `Span` can then compute with it without
//! checking again.
//!
//! Both types only describe memory. They can be copied freely, and own nothing.

use core::fmt;

/// The size of a page in bytes.
pub const PAGE_SIZE: u64 = 4096;

/// The number of pages in the physical address space, which has 52 bits on x86_64. Frame numbers
/// are therefore small enough that adding two cannot overflow a `u64`.
pub(crate) const FRAME_LIMIT: u64 = 1 << 40;

/// A page of physical memory. It is stored as its *frame number*: its address divided by
/// [`PAGE_SIZE`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frame(pub(crate) u64);

impl Frame {
    /// The page that starts at `addr`. Returns `None` if `addr` is not aligned to a page, or lies
    /// beyond the physical address space.
    pub const fn at(addr: u64) -> Option<Self> {
        let valid = addr.is_multiple_of(PAGE_SIZE) && addr / PAGE_SIZE < FRAME_LIMIT;
        if valid { Some(Self(addr / PAGE_SIZE)) } else { None }
    }

    /// The address of the page's first byte.
    pub const fn addr(self) -> u64 {
        self.0 * PAGE_SIZE
    }

    /// The page frame number.
    pub const fn number(self) -> u64 {
        self.0
    }

    /// The span that consists of this one page.
    pub const fn span(self) -> Span {
        Span { start: self.0, end: self.0 + 1 }
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.addr())
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A run of adjacent pages, which may be empty. It prints as `0xSTART-0xEND`, where `END` is the
/// first address after the run.
///
/// A constructor returns `None` if the run would reach beyond the physical address space.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    /// The frame number of the first page.
    pub(crate) start: u64,
    /// The frame number just past the last page.
    pub(crate) end: u64,
}

impl Span {
    /// The whole physical address space.
    pub const ALL: Self = Self { start: 0, end: FRAME_LIMIT };

    /// The memory that a 32-bit address can reach.
    pub const BELOW_4G: Self = Self::covering(0, 1 << 32).unwrap();

    /// The span that begins with `start` and is `pages` pages long.
    pub const fn new(start: Frame, pages: u64) -> Option<Self> {
        Self::between(start.0, start.0.saturating_add(pages))
    }

    /// The span of exactly the `len` bytes at `addr`. Returns `None` unless they start and end on
    /// page boundaries.
    pub fn exact(addr: u64, len: u64) -> Option<Self> {
        Self::new(Frame::at(addr)?, len / PAGE_SIZE).filter(|span| span.bytes() == len)
    }

    /// The pages that the `len` bytes at `addr` lie in. Both ends are rounded outwards, so even an empty
    /// range gives a page unless it lies at the start of one.
    pub const fn covering(addr: u64, len: u64) -> Option<Self> {
        Self::between(addr / PAGE_SIZE, addr.saturating_add(len).div_ceil(PAGE_SIZE))
    }

    /// The pages that lie wholly inside the `len` bytes at `addr`. Both ends are rounded inwards,
    /// and the result is `None` if they then pass each other.
    pub fn inside(addr: u64, len: u64) -> Option<Self> {
        Self::between(addr.div_ceil(PAGE_SIZE), addr.checked_add(len)? / PAGE_SIZE)
    }

    /// The span from the page that contains `addr` to the end of the address space.
    pub fn from_addr(addr: u64) -> Self {
        Self { start: (addr / PAGE_SIZE).min(FRAME_LIMIT), end: FRAME_LIMIT }
    }

    const fn between(start: u64, end: u64) -> Option<Self> {
        if start <= end && end <= FRAME_LIMIT { Some(Self { start, end }) } else { None }
    }

    /// The first page.
    pub const fn start(self) -> Frame {
        Frame(self.start)
    }

    /// The address of the first byte.
    pub const fn addr(self) -> u64 {
        self.start * PAGE_SIZE
    }

    /// The address just past the last byte.
    pub const fn end_addr(self) -> u64 {
        self.end * PAGE_SIZE
    }

    /// The length in pages.
    pub const fn pages(self) -> u64 {
        self.end - self.start
    }

    /// The length in bytes.
    pub const fn bytes(self) -> u64 {
        self.pages() * PAGE_SIZE
    }

    /// Whether the span has no pages.
    pub const fn is_empty(self) -> bool {
        self.start == self.end
    }

    /// Whether `other` lies wholly inside this span.
    pub const fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// The pages that this span shares with `other`, or `None` if it shares none.
    #[inline]
    pub fn overlap(self, other: Self) -> Option<Self> {
        let (start, end) = (self.start.max(other.start), self.end.min(other.end));
        (start < end).then_some(Self { start, end })
    }

    /// Splits the span into its first `pages` pages and the rest. If the span is shorter than that,
    /// the rest is empty.
    pub fn split_at(self, pages: u64) -> (Self, Self) {
        let middle = self.start + pages.min(self.pages());
        (Self { end: middle, ..self }, Self { start: middle, ..self })
    }

    /// The pages of the span, lowest first.
    pub fn frames(self) -> impl Iterator<Item = Frame> {
        (self.start..self.end).map(Frame)
    }

    /// The lowest run of `pages` pages inside this span that starts at a multiple of `align` pages.
    pub fn first_fit(self, pages: u64, align: u64) -> Option<Self> {
        let start = self.start.checked_next_multiple_of(align)?;
        Self::new(Frame(start), pages).filter(|fit| self.contains(*fit))
    }

    /// The highest run of `pages` pages inside this span that starts at a multiple of `align`
    /// pages.
    pub fn last_fit(self, pages: u64, align: u64) -> Option<Self> {
        let start = self.end.checked_sub(pages)?.checked_div(align)? * align;
        (start >= self.start).then_some(Self { start, end: start + pages })
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}-{:#x}", self.addr(), self.end_addr())
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
