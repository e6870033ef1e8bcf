//! The buddy allocator of one zone, built on a bitmap of free pages.
//!
//! A buddy allocator splits a free block in halves, called *buddies*, until it has the size that
//! was asked for, and merges two buddies when both are free again. The textbook version links its
//! free blocks into lists, so taking out the pages of a handover would mean splitting blocks one
//! page at a time. Here a set bit is a free page, and a free block is simply an aligned run of set
//! bits. Nothing has to be split or merged, and one operation on a word takes up to 64 pages.
//!
//! Setting a bit for each page of a large machine would still be slow. So pages form aligned
//! *groups* of 64, and there are two bitmaps, called tiers. A free page is recorded in exactly one
//! of them:
//!
//! ```text
//! small   a bit for each page,  in groups that are partly free   serves orders 0 to 5
//! large   a bit for each group, set if it is wholly free         serves orders 6 and up
//! ```
//!
//! A word of the small tier therefore describes one group, and a word of the large tier describes
//! 64 groups, or 4096 pages. Each [`Tier`] also keeps free lists, so that an allocation need not
//! search. All of this takes about 1.3 bits for each page.

use core::iter;

use super::tier::{STARTS, Tier, block_mask};
use crate::block_ops::word_masks;
use crate::{Block, BlockSet, Frame, Order, Span};

/// The order of a group of 64 pages, which is the smallest block of the large tier.
const LARGE_ORDER: u32 = 6;
const PAGES_PER_LARGE_WORD: u64 = 64 * 64;

/// The allocator of one run of pages. All pages that are passed to its methods must lie inside that
/// run.
///
/// ```
/// use baton_mem::{Buddy, Order, Span};
///
/// let span = Span::exact(0x40_0000, 0x40_0000).unwrap();
/// let mut metadata = vec![0; Buddy::metadata_words(span)];
/// let mut buddy = Buddy::new(span, &mut metadata);
/// buddy.free_span(span);
///
/// let page = buddy.alloc(Order::PAGE).unwrap();
/// assert_eq!(buddy.alloc(Order::MAX_ALLOC), None);
/// buddy.free(page);
/// assert_eq!(buddy.alloc(Order::MAX_ALLOC).unwrap().span(), span);
/// ```
pub struct Buddy<'a> {
    span: Span,
    /// The frame number that bit 0 stands for. It is a multiple of 4096, so that an aligned run of
    /// bits in either tier is an aligned run of pages.
    base: u64,
    small: Tier<'a>,
    large: Tier<'a>,
    free_pages: u64,
    /// The group at which [`Self::alloc_sparse`] resumes its search. Starting from the beginning
    /// each time would make filling a zone take quadratic time.
    sparse_cursor: usize,
}

impl<'a> Buddy<'a> {
    /// How many words of metadata [`Self::new`] needs for `span`.
    pub fn metadata_words(span: Span) -> usize {
        let large = Self::large_words(span);
        Tier::words_needed(large * 64) + Tier::words_needed(large)
    }

    /// How many words the large tier has. The small tier has 64 times as many.
    pub(crate) fn large_words(span: Span) -> usize {
        (span.end.div_ceil(PAGES_PER_LARGE_WORD) - span.start / PAGES_PER_LARGE_WORD) as usize
    }

    /// Builds an allocator for `span` in which no page is free yet. The old content of `metadata`
    /// does not matter.
    pub fn new(span: Span, mut metadata: &'a mut [u64]) -> Self {
        metadata.fill(0);
        let large = Self::large_words(span);
        Self {
            span,
            base: span.start - span.start % PAGES_PER_LARGE_WORD,
            small: Tier::new(large * 64, &mut metadata),
            large: Tier::new(large, &mut metadata),
            free_pages: 0,
            sparse_cursor: 0,
        }
    }

    /// The pages that this allocator manages.
    pub fn span(&self) -> Span {
        self.span
    }

    /// The number of free pages.
    pub fn free_pages(&self) -> u64 {
        self.free_pages
    }

    /// The number of free pages that lie in a partly used group of 64.
    pub fn free_fragments(&self) -> u64 {
        let free_groups: u64 = self.large.words.iter().map(|word| word.count_ones() as u64).sum();
        self.free_pages - 64 * free_groups
    }

    /// The largest order that [`Self::alloc`] can serve at present, or `None` if no page is free.
    pub fn largest_order(&self) -> Option<Order> {
        let orders = self.small.ranks | self.large.ranks << LARGE_ORDER;
        Some(Order::MAX_ALLOC.capped(1 << orders.checked_ilog2()?))
    }

    /// Allocates a block. It is cut from the smallest free block that is large enough, so that
    /// larger ones stay whole.
    #[inline]
    pub fn alloc(&mut self, order: Order) -> Option<Block> {
        let offset = if order > Order::MAX_ALLOC {
            return None;
        } else if order.get() >= LARGE_ORDER {
            self.large.take(order.get() - LARGE_ORDER)? * 64
        } else if let Some(offset) = self.small.take(order.get()) {
            offset
        } else {
            // No partly free group has room. Move a wholly free group to the small tier, except for
            // the block at its start.
            let group = self.large.take(0)?;
            self.small.set(group as usize, !block_mask(order.get()));
            group * 64
        };
        self.free_pages -= order.pages();
        Some(Block::around(Frame(self.base + offset), order))
    }

    /// Allocates up to `limit` single pages from one group. Their frame numbers are all odd if
    /// `odd` is true, and all even otherwise.
    pub fn alloc_sparse(&mut self, limit: u64, odd: bool) -> Option<BlockSet> {
        let parity = STARTS[1] << u32::from(odd);
        let group = (self.sparse_cursor..self.small.words.len())
            .chain(0..self.sparse_cursor)
            .find(|group| self.group(*group) & parity != 0)?;
        self.sparse_cursor = group;
        let mut mask = self.group(group) & parity;
        while u64::from(mask.count_ones()) > limit {
            mask ^= 1 << mask.ilog2();
        }
        self.change_group(group, mask, false);
        BlockSet::new(Order::PAGE, self.base / 64 + group as u64, mask)
    }

    /// Frees a block, all of which must be in use.
    #[inline]
    pub fn free(&mut self, block: Block) {
        if block.order().get() >= LARGE_ORDER {
            return self.free_span(block.span());
        }
        let offset = block.frame().0 - self.base;
        let group = (offset / 64) as usize;
        debug_assert_eq!(self.free_pages_in(block.span()), 0, "double free");
        self.free_pages += block.order().pages();
        match self.small.words[group] | block_mask(block.order().get()) << (offset % 64) {
            // The group has become wholly free, so it moves to the large tier.
            u64::MAX => {
                self.small.set(group, 0);
                self.large.set(group / 64, self.large.words[group / 64] | 1 << (group % 64));
            }
            word => self.small.set(group, word),
        }
    }

    /// Frees the pages of `span`, all of which must be in use.
    pub fn free_span(&mut self, span: Span) {
        debug_assert_eq!(self.free_pages_in(span), 0, "double free");
        self.change_span(span, true);
    }

    /// Marks the pages of `span` as in use. They must all be free.
    pub fn take_span(&mut self, span: Span) {
        debug_assert!(self.all_free(span));
        self.change_span(span, false);
    }

    /// Marks the pages of `set`, which must have order 0, as in use and returns `true`. If one of
    /// them is not free, it changes nothing and returns `false`.
    #[inline]
    pub fn take_pages(&mut self, set: BlockSet) -> bool {
        let group = (set.window() - self.base / 64) as usize;
        let free = self.group(group) & set.mask() == set.mask();
        if free {
            self.change_group(group, set.mask(), false);
        }
        free
    }

    /// Like [`Self::take_pages`] for 64 sets at once, where `masks[i]` belongs to the window
    /// `window + i`. `window` must be a multiple of 64, so that the sets share one word of the
    /// large tier.
    ///
    /// Returns the number of pages taken. If a page is not free, or all masks are 0, it changes
    /// nothing and returns `None`.
    pub fn take_words(&mut self, window: u64, masks: &[u64; 64]) -> Option<u64> {
        let first = (window - self.base / 64) as usize;
        let whole = self.large.words[first / 64];
        // Work on a copy of the small tier's words, so that a failure changes nothing.
        let mut left: [u64; 64] = *self.small.words[first..].first_chunk()?;
        // `touched` has a bit for each group that loses pages.
        let (mut touched, mut taken, mut last) = (0, 0, (0, 0));
        for (bit, (&mask, left)) in masks.iter().zip(&mut left).enumerate() {
            if mask != 0 {
                // All 64 pages are free if the large tier has the group's bit set.
                let free = *left | (whole >> bit & 1).wrapping_neg();
                if free & mask != mask {
                    return None;
                }
                // Not every x86_64 has an instruction that counts bits, and counting without one is
                // slow. Masks tend to repeat, so `last` keeps the latest and its count.
                if mask != last.0 {
                    last = (mask, u64::from(mask.count_ones()));
                }
                (*left, touched, taken) = (free ^ mask, touched | 1 << bit, taken + last.1);
            }
        }
        self.large.set(first / 64, whole & !touched);
        let (start, end) =
            (touched.trailing_zeros() as usize, 64 - touched.leading_zeros() as usize);
        self.small.set_run(first + start, left.get(start..end)?);
        self.free_pages -= taken;
        Some(taken)
    }

    /// Marks every page as in use.
    pub fn take_all(&mut self) {
        for group in 0..self.small.words.len() {
            self.change_group(group, self.group(group), false);
        }
    }

    /// Whether every page of `span` is free.
    pub fn all_free(&self, span: Span) -> bool {
        self.next_change(span.start, span.end, true) == span.end
    }

    /// How many pages of `span` are free.
    pub fn free_pages_in(&self, span: Span) -> u64 {
        let free = |(group, mask): (u64, u64)| (self.group(group as usize) & mask).count_ones();
        word_masks(span.start - self.base, span.end - self.base).map(free).map(u64::from).sum()
    }

    /// The runs of free pages, lowest first.
    pub fn free_spans(&self) -> impl Iterator<Item = Span> + '_ {
        let mut end = self.span.start;
        iter::from_fn(move || {
            let start = self.next_change(end, self.span.end, false);
            end = self.next_change(start, self.span.end, true);
            (start < end).then_some(Span { start, end })
        })
    }

    /// Checks that the bitmaps, the free lists and the count agree. The error describes the first
    /// fault found.
    pub fn check(&self) -> Result<(), &'static str> {
        let groups = 0..self.small.words.len();
        let counted = groups.clone().map(|group| u64::from(self.group(group).count_ones()));
        let misplaced = |group| self.small.words[group] != 0 && self.group(group) == u64::MAX;
        if groups.clone().any(misplaced) {
            Err("a wholly free group is in the tier of small blocks")
        } else if counted.sum::<u64>() != self.free_pages {
            Err("the count of free pages disagrees with the bitmap")
        } else if self.free_pages_in(self.span) != self.free_pages {
            Err("a page outside the zone is free")
        } else if !self.small.index_is_exact() || !self.large.index_is_exact() {
            Err("the free lists disagree with the bitmap")
        } else {
            Ok(())
        }
    }

    /// A bit for each free page of a group, whichever tier the group is in.
    #[inline]
    fn group(&self, group: usize) -> u64 {
        match self.large.words[group / 64] >> (group % 64) & 1 {
            0 => self.small.words[group],
            _ => u64::MAX,
        }
    }

    /// Frees the pages in `mask` if `free` is true, and takes them otherwise. It flips their bits,
    /// so they must all be in the opposite state. The group changes tier if it has to.
    fn change_group(&mut self, group: usize, mask: u64, free: bool) {
        let old = self.group(group);
        let new = old ^ mask;
        self.update_count(u64::from(mask.count_ones()), free);
        self.small.set(group, if new == u64::MAX { 0 } else { new });
        if (old == u64::MAX) != (new == u64::MAX) {
            self.large.set(group / 64, self.large.words[group / 64] ^ 1 << (group % 64));
        }
    }

    /// Frees `span` if `free` is true, and takes it otherwise. The work is done in the largest
    /// steps that fit, so that gigabytes cost little.
    fn change_span(&mut self, span: Span, free: bool) {
        // This narrows a range of bits to the part that consists of whole words.
        let whole_words = |start: u64, end: u64| {
            let first = start.next_multiple_of(64).min(end);
            (first, (end - end % 64).max(first))
        };
        let (start, end) = (span.start - self.base, span.end - self.base);
        let (inner_start, inner_end) = whole_words(start, end);
        // First come the partial groups at both ends of the span.
        for (group, mask) in word_masks(start, inner_start).chain(word_masks(inner_end, end)) {
            self.change_group(group as usize, mask, free);
        }
        // The rest is whole groups, which are bits of the large tier. Those too may begin and end
        // with a partial word.
        let (start, end) = (inner_start / 64, inner_end / 64);
        let (whole_start, whole_end) = whole_words(start, end);
        for (index, mask) in word_masks(start, whole_start).chain(word_masks(whole_end, end)) {
            self.large.set(index as usize, self.large.words[index as usize] ^ mask);
        }
        // The whole words between them are set up to 64 at a time.
        for (run, mask) in word_masks(whole_start / 64, whole_end / 64) {
            let words = if free { &[u64::MAX; 64] } else { &[0; 64] };
            let first = run as usize * 64 + mask.trailing_zeros() as usize;
            self.large.set_run(first, &words[..mask.count_ones() as usize]);
        }
        self.update_count(inner_end - inner_start, free);
    }

    fn update_count(&mut self, pages: u64, free: bool) {
        self.free_pages = if free { self.free_pages + pages } else { self.free_pages - pages };
    }

    /// Skips free pages if `free` is true, and used pages otherwise. Returns the number of the
    /// first frame in `from..to` that is not skipped, or `to` if there is none.
    fn next_change(&self, from: u64, to: u64, free: bool) -> u64 {
        let expected = if free { u64::MAX } else { 0 };
        let mut frame = from;
        while frame < to {
            let group = ((frame - self.base) / 64) as usize;
            if free && self.large.words[group / 64] == u64::MAX {
                frame = (frame + 1).next_multiple_of(PAGES_PER_LARGE_WORD);
                continue;
            }
            match (self.group(group) ^ expected) >> (frame % 64) {
                0 => frame = (frame + 1).next_multiple_of(64),
                differing => return to.min(frame + u64::from(differing.trailing_zeros())),
            }
        }
        to
    }
}
