//! Page frames and runs of them. Constructors check; everything after them may assume.

use core::fmt;

/// Bytes in a page.
pub const PAGE_SIZE: u64 = 4096;

/// x86_64 has 52 bits of physical address, so sums of frame numbers cannot overflow.
pub(crate) const FRAME_LIMIT: u64 = 1 << 40;

/// A page of physical memory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frame(pub(crate) u64);

impl Frame {
    /// The page that starts at `addr`, if that is an aligned physical address.
    pub const fn at(addr: u64) -> Option<Self> {
        let valid = addr.is_multiple_of(PAGE_SIZE) && addr / PAGE_SIZE < FRAME_LIMIT;
        if valid { Some(Self(addr / PAGE_SIZE)) } else { None }
    }

    /// The address of its first byte.
    pub const fn addr(self) -> u64 {
        self.0 * PAGE_SIZE
    }

    /// The page frame number.
    pub const fn number(self) -> u64 {
        self.0
    }

    /// This page alone.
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

/// A run of whole pages. It prints as `0xSTART-0xEND`, the end exclusive.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    pub(crate) start: u64,
    pub(crate) end: u64,
}

impl Span {
    /// All physical addresses.
    pub const ALL: Self = Self { start: 0, end: FRAME_LIMIT };

    /// What 32 bits can address.
    pub const BELOW_4G: Self = Self::covering(0, 1 << 32).unwrap();

    /// `pages` pages from `start` on.
    pub const fn new(start: Frame, pages: u64) -> Option<Self> {
        Self::between(start.0, start.0.saturating_add(pages))
    }

    /// Exactly these bytes, if they start and end on page boundaries.
    pub fn exact(addr: u64, len: u64) -> Option<Self> {
        Self::new(Frame::at(addr)?, len / PAGE_SIZE).filter(|span| span.bytes() == len)
    }

    /// The pages that these bytes touch.
    pub const fn covering(addr: u64, len: u64) -> Option<Self> {
        Self::between(addr / PAGE_SIZE, addr.saturating_add(len).div_ceil(PAGE_SIZE))
    }

    /// The pages that lie wholly inside these bytes.
    pub fn inside(addr: u64, len: u64) -> Option<Self> {
        Self::between(addr.div_ceil(PAGE_SIZE), addr.checked_add(len)? / PAGE_SIZE)
    }

    /// Everything from the page of `addr` on.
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

    /// Whether it has no pages.
    pub const fn is_empty(self) -> bool {
        self.start == self.end
    }

    /// Whether all of `other` lies inside.
    pub const fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// The pages that both have, if there are any.
    #[inline]
    pub fn overlap(self, other: Self) -> Option<Self> {
        let (start, end) = (self.start.max(other.start), self.end.min(other.end));
        (start < end).then_some(Self { start, end })
    }

    /// The first `pages` pages (or all, if there are fewer), and the rest.
    pub fn split_at(self, pages: u64) -> (Self, Self) {
        let middle = self.start + pages.min(self.pages());
        (Self { end: middle, ..self }, Self { start: middle, ..self })
    }

    /// Each page, in order.
    pub fn frames(self) -> impl Iterator<Item = Frame> {
        (self.start..self.end).map(Frame)
    }

    /// The first run of `pages` pages in here that starts at a multiple of `align` pages.
    pub fn first_fit(self, pages: u64, align: u64) -> Option<Self> {
        let start = self.start.checked_next_multiple_of(align)?;
        Self::new(Frame(start), pages).filter(|fit| self.contains(*fit))
    }

    /// The last such run.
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
