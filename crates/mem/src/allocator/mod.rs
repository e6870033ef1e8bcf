//! The page allocator, and how it is rebuilt around the pages that were handed over.
//!
//! A kernel that receives a handover must never hand out a preserved page as free memory, nor write
//! to one. Many allocators keep their free lists inside the free pages, so they can only be built
//! once it is known which pages are free. This one keeps a bitmap in separate *metadata*, and never
//! touches the pages themselves. That allows a rebuild in two steps:
//!
//! 1. [`PageAllocator::new`] makes an allocator in which all RAM is free, except what the boot
//!    itself is using. The preserved pages count as free too, which does no harm as long as nothing
//!    is allocated.
//! 2. The kernel goes through the handover and *takes* each page that it lists, which marks the
//!    page as in use. The methods for this are [`PageAllocator::take_span`],
//!    [`PageAllocator::take_set`] and [`PageAllocator::take_words`].
//!
//! The second step also checks the handover. Taking a page fails if the page is not RAM, lies in
//! scratch, or is in use already, as it is when the handover lists it twice. A cold boot does only
//! the first step.
//!
//! The allocator divides RAM into *zones*. A zone is a run of pages on one NUMA node that is either
//! all scratch or has none, so that an allocation can choose or avoid a node, or scratch, by
//! choosing a zone. Each zone has a [`Buddy`] allocator. For this file, a `Buddy` is just a bitmap
//! of the zone's free pages, which can test, take and free a run of pages a word at a time.
//!
//! The submodules are not needed to follow a handover. `search` chooses the pages for an ordinary
//! allocation, `usage` counts pages, and the other three implement the `Buddy`.
#![forbid(unsafe_code)]

mod bitset;
mod buddy;
mod search;
pub(crate) mod tier;
mod usage;

use alloc::vec::Vec;

use self::bitset::split_off;
pub use self::buddy::Buddy;
pub use self::search::{Layout, Pool};
pub use self::usage::Usage;
use crate::{Block, BlockSet, Node, Order, Ram, Scratch, Span, SpanSet};

/// A run of RAM that lies on one node, and either wholly inside scratch or wholly outside it.
pub(crate) struct Zone<'a> {
    pub buddy: Buddy<'a>,
    pub node: Node,
    pub is_scratch: bool,
}

/// Records which pages are free. It deals only in addresses, and does not know who owns a page.
/// [`Memory`](crate::Memory) wraps it, and hands out pages as owning handles.
pub struct PageAllocator<'a> {
    /// The zones, in the order of their addresses.
    pub(crate) zones: Vec<Zone<'a>>,
}

impl<'a> PageAllocator<'a> {
    /// How many words of metadata [`Self::new`] needs for this machine.
    pub fn metadata_words(ram: &Ram, scratch: &Scratch) -> usize {
        zone_spans(ram, scratch).iter().map(|(span, _)| Buddy::metadata_words(*span)).sum()
    }

    /// The most bytes that [`Self::new`] takes from the heap in one piece, for its list of zones.
    pub fn heap_bytes(ram: &Ram, scratch: &Scratch) -> usize {
        (ram.pieces().len() + 2 * scratch.regions().len()) * size_of::<Zone<'_>>()
    }

    /// Builds an allocator in which all of `ram` is free, scratch included, except for the pages in
    /// `used`. Those are what the boot is using already, such as the kernel's image and `metadata`
    /// itself. `ram` lists the machine's runs of RAM, each with its node.
    ///
    /// The bitmaps are kept in `metadata`, whose old content does not matter. This function panics
    /// if `metadata` is shorter than [`Self::metadata_words`].
    pub fn new(ram: &Ram, scratch: &Scratch, used: &SpanSet, mut metadata: &'a mut [u64]) -> Self {
        let spans = zone_spans(ram, scratch);
        let mut zones = Vec::with_capacity(spans.len());
        for (span, node) in spans {
            // Each zone gets the next piece of the metadata. A new `Buddy` has no free page, so this
            // frees them all, and then takes those that are used.
            let mut buddy = Buddy::new(span, split_off(&mut metadata, Buddy::metadata_words(span)));
            buddy.free_span(span);
            for used in used.iter().filter_map(|used| used.overlap(span)) {
                buddy.take_span(used);
            }
            zones.push(Zone { buddy, node, is_scratch: scratch.overlaps(span) });
        }
        Self { zones }
    }

    /// Marks `span` as in use and returns `true`, provided that all of it is free RAM outside
    /// scratch. Otherwise it changes nothing and returns `false`.
    pub fn take_span(&mut self, span: Span) -> bool {
        if let Some(buddy) = self.buddy_outside_scratch(span) {
            let is_free = buddy.all_free(span);
            if is_free {
                buddy.take_span(span);
            }
            return is_free;
        }
        // The span may still be free if it crosses from one zone into the next.
        let mut scratch = self.zones.iter().filter(|zone| zone.is_scratch);
        scratch.all(|zone| zone.buddy.span().overlap(span).is_none()) && self.take_anywhere(span)
    }

    /// Marks the blocks of `set` as in use, lowest first. If a block is not free RAM outside
    /// scratch, it stops there and returns that block. The blocks below that one stay taken.
    pub fn take_set(&mut self, set: BlockSet) -> Result<(), Block> {
        if set.is_empty() {
            return Ok(());
        }
        let hull = set.hull();
        // A set of single pages is one word of a zone's bitmap, so it can be taken in one step.
        if set.order() == Order::PAGE
            && self.buddy_outside_scratch(hull).is_some_and(|buddy| buddy.take_pages(set))
        {
            return Ok(());
        }
        // Blocks with no gap between them can be taken as one span.
        if hull.pages() == set.pages() && self.take_span(hull) {
            return Ok(());
        }
        // Going block by block works for every other set, and finds the block that is at fault.
        set.blocks()
            .try_for_each(|block| if self.take_span(block.span()) { Ok(()) } else { Err(block) })
    }

    /// Takes 64 sets of single pages at once, which is faster than 64 calls of [`Self::take_set`].
    /// `masks[i]` is the mask of the set whose window is `window + i`.
    ///
    /// Returns the number of pages taken. It takes nothing and returns `None` unless `window` is a
    /// multiple of 64, there is at least one page, and all pages are free and in one zone outside
    /// scratch. The caller then falls back on `take_set`.
    pub fn take_words(&mut self, window: u64, masks: &[u64; 64]) -> Option<u64> {
        if !window.is_multiple_of(64) {
            return None;
        }
        let set_at = |at: usize| BlockSet::new(Order::PAGE, window + at as u64, masks[at]);
        let start = set_at(masks.iter().position(|mask| *mask != 0)?)?.hull().start;
        let end = set_at(masks.iter().rposition(|mask| *mask != 0)?)?.hull().end;
        self.buddy_outside_scratch(Span { start, end })?.take_words(window, masks)
    }

    /// Like [`Self::take_span`], except that `span` may also lie in scratch.
    pub fn take_anywhere(&mut self, span: Span) -> bool {
        let free = |zone: &Zone<'_>| {
            zone.buddy.span().overlap(span).filter(|part| zone.buddy.all_free(*part))
        };
        let free_pages: u64 = self.zones.iter().filter_map(free).map(Span::pages).sum();
        if free_pages == span.pages() {
            self.for_each_part(span, &mut Buddy::take_span);
        }
        free_pages == span.pages()
    }

    /// Takes every free page inside scratch if `scratch` is true, and every free page outside it
    /// otherwise. A kernel does this after it has refused a handover, because any page outside
    /// scratch might then hold data.
    pub fn take_all(&mut self, scratch: bool) {
        for zone in self.zones.iter_mut().filter(|zone| zone.is_scratch == scratch) {
            zone.buddy.take_all();
        }
    }

    /// Marks the pages of `span` as free. They must all be in use: freeing a free page corrupts the
    /// bitmaps.
    pub fn free(&mut self, span: Span) {
        self.for_each_part(span, &mut |buddy, part| match Block::first_in(part) {
            Some(block) if block.span() == part => buddy.free(block),
            _ => buddy.free_span(part),
        });
    }

    /// The bitmap of the zone that contains all of `span`. Returns `None` if no single zone does,
    /// or if that zone is scratch.
    fn buddy_outside_scratch(&mut self, span: Span) -> Option<&mut Buddy<'a>> {
        let zone = self.zones.iter_mut().find(|zone| zone.buddy.span().contains(span))?;
        (!zone.is_scratch).then_some(&mut zone.buddy)
    }

    /// Calls `change` for each zone that `span` reaches into, with the part that lies in that zone.
    fn for_each_part(&mut self, span: Span, change: &mut dyn FnMut(&mut Buddy<'a>, Span)) {
        for zone in &mut self.zones {
            if let Some(part) = zone.buddy.span().overlap(span) {
                change(&mut zone.buddy, part);
            }
        }
    }
}

/// The span and the node of each zone: the runs of RAM, cut wherever a scratch region starts or
/// ends.
pub(crate) fn zone_spans(ram: &Ram, scratch: &Scratch) -> Vec<(Span, Node)> {
    let mut spans = Vec::new();
    for &(mut rest, node) in ram.pieces() {
        while !rest.is_empty() {
            let edges = scratch.regions().iter().flat_map(|region| [region.start, region.end]);
            // The zone ends at the nearest edge of scratch, or else where this run of RAM ends.
            let end = edges.filter(|edge| *edge > rest.start).fold(rest.end, u64::min);
            spans.push((Span { end, ..rest }, node));
            rest.start = end;
        }
    }
    spans
}
