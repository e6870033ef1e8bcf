//! All of RAM as zones, each with a buddy allocator.
//!
//! A zone lies on one node and is either wholly scratch or not at all, so no block can cross
//! either kind of boundary.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use crate::addr::{Span, SpanSet};
use crate::bitset::cut;
use crate::block::{Block, BlockSet, Order};
use crate::buddy::Buddy;
use crate::ram::{Node, Ram};
use crate::scratch::Scratch;

/// Which memory may serve an allocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pool {
    /// Anything but scratch: the pages may stay for good, or be preserved.
    Unmovable,
    /// Scratch first. The owner must move the data when asked to.
    Movable,
}

/// How the folios of a large allocation should lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// In the largest folios that are free.
    Dense,
    /// In single pages with even frame numbers, so that no two are adjacent.
    EvenPages,
    /// In single pages with odd frame numbers.
    OddPages,
}

/// Page counts of one node, or of the machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// All pages.
    pub total: u64,
    /// Free pages, in scratch or not.
    pub free: u64,
    /// Scratch pages.
    pub scratch: u64,
    /// Free scratch pages.
    pub scratch_free: u64,
}

struct Zone<'a> {
    buddy: Buddy<'a>,
    node: Node,
    scratch: bool,
}

/// The book of free pages. It deals in addresses only; [`Memory`](crate::Memory) adds ownership.
pub struct PageAllocator<'a> {
    /// Lowest first.
    zones: Vec<Zone<'a>>,
}

impl<'a> PageAllocator<'a> {
    /// How much metadata [`Self::new`] needs.
    pub fn metadata_words(ram: &Ram, scratch: &Scratch) -> usize {
        zone_spans(ram, scratch).iter().map(|(span, _)| Buddy::metadata_words(*span)).sum()
    }

    /// An allocator in which all of `ram` is free, except for `used`.
    pub fn new(ram: &Ram, scratch: &Scratch, used: &SpanSet, mut metadata: &'a mut [u64]) -> Self {
        let spans = zone_spans(ram, scratch);
        let mut allocator = Self { zones: Vec::with_capacity(spans.len()) };
        for (span, node) in spans {
            let mut buddy = Buddy::new(span, cut(&mut metadata, Buddy::metadata_words(span)));
            buddy.free_span(span);
            for used in used.iter().filter_map(|used| used.overlap(span)) {
                buddy.take_span(used);
            }
            allocator.zones.push(Zone { buddy, node, scratch: scratch.overlaps(span) });
        }
        allocator
    }

    /// Takes a block, on `node` if that has one.
    pub fn alloc(&mut self, order: Order, pool: Pool, node: Option<Node>) -> Option<Block> {
        self.first_zone(pool, node, &mut |buddy| buddy.alloc(order).map(BlockSet::from))?
            .blocks()
            .next()
    }

    /// Takes between 1 and `limit` pages, as many as one set can describe.
    pub fn alloc_set(
        &mut self,
        limit: u64,
        layout: Layout,
        pool: Pool,
        node: Option<Node>,
    ) -> Option<BlockSet> {
        // Data that stays is worth a zone with large folios, even if another comes first.
        let wants_huge =
            pool == Pool::Unmovable && layout == Layout::Dense && limit >= Order::HUGE.pages();
        let is_near = |zone: &Zone<'_>| !zone.scratch && node.is_none_or(|node| node == zone.node);
        let has_huge =
            |zone: &Zone<'_>| is_near(zone) && zone.buddy.largest_order() >= Some(Order::HUGE);
        let least =
            if wants_huge && self.zones.iter().any(has_huge) { Order::HUGE } else { Order::PAGE };
        self.first_zone(pool, node, &mut |buddy| {
            let order = buddy.largest_order().filter(|order| *order >= least)?.capped(limit);
            if layout != Layout::Dense {
                return buddy.alloc_sparse(limit, layout == Layout::OddPages);
            }
            let mut set = BlockSet::from(buddy.alloc(order)?);
            while set.pages() + order.pages() <= limit
                && let Some(block) = buddy.alloc(order)
            {
                let Some(longer) = set.followed_by(block) else {
                    buddy.free(block);
                    break;
                };
                set = longer;
            }
            Some(set)
        })
    }

    /// Offers zones to `serve` in order of preference. High memory goes before low memory, which
    /// more kinds of user depend on.
    fn first_zone(
        &mut self,
        pool: Pool,
        node: Option<Node>,
        serve: &mut dyn FnMut(&mut Buddy<'a>) -> Option<BlockSet>,
    ) -> Option<BlockSet> {
        for (near, scratch) in [(true, true), (true, false), (false, true), (false, false)] {
            if scratch && pool == Pool::Unmovable {
                continue;
            }
            for zone in self.zones.iter_mut().rev() {
                if zone.scratch == scratch
                    && node.is_none_or(|node| node == zone.node) == near
                    && let Some(set) = serve(&mut zone.buddy)
                {
                    return Some(set);
                }
            }
        }
        None
    }

    /// Takes a run of any length inside `within`, either from scratch or from the rest.
    pub fn alloc_span(
        &mut self,
        pages: u64,
        align: u64,
        within: Span,
        scratch: bool,
    ) -> Option<Span> {
        let mut run = Span { start: 0, end: 0 };
        let zones = self.zones.iter().filter(|zone| zone.scratch == scratch);
        let found = zones.flat_map(|zone| zone.buddy.free_spans()).find_map(|free| {
            run = if run.end == free.start { Span { end: free.end, ..run } } else { free };
            run.overlap(within)?.first_fit(pages, align)
        })?;
        self.for_parts(found, &mut Buddy::take_span);
        Some(found)
    }

    /// Takes `span` if all of it is free RAM outside scratch, and says whether it was.
    pub fn take_span(&mut self, span: Span) -> bool {
        if let Some(zone) = self.zones.iter_mut().find(|zone| zone.buddy.span().contains(span)) {
            let available = span.is_empty() || (!zone.scratch && zone.buddy.all_free(span));
            return available.then(|| zone.buddy.take_span(span)).is_some();
        }
        let free = |zone: &Zone<'_>| {
            zone.buddy
                .span()
                .overlap(span)
                .filter(|part| !zone.scratch && zone.buddy.all_free(*part))
        };
        let available =
            self.zones.iter().filter_map(free).map(Span::pages).sum::<u64>() == span.pages();
        if available {
            self.for_parts(span, &mut Buddy::take_span);
        }
        available
    }

    /// Takes the blocks of `set` in order. It stops at the first that is not free RAM outside
    /// scratch, and returns that one.
    pub fn take_set(&mut self, set: BlockSet) -> Result<(), Block> {
        if set.is_empty() {
            return Ok(());
        }
        let hull = set.hull();
        if set.order() == Order::PAGE
            && let Some(zone) = self.zones.iter_mut().find(|zone| zone.buddy.span().contains(hull))
            && !zone.scratch
            && zone.buddy.take_pages(set)
        {
            return Ok(());
        }
        let solid = hull.pages() == set.pages();
        if solid && self.take_span(hull) {
            return Ok(());
        }
        set.blocks()
            .try_for_each(|block| if self.take_span(block.span()) { Ok(()) } else { Err(block) })
    }

    /// Takes the single pages of 64 sets at once, if they are all free in one zone outside scratch,
    /// and says how many they were. The first set has the `window` that is a multiple of 64.
    pub fn take_words(&mut self, window: u64, masks: &[u64; 64]) -> Option<u64> {
        let ends =
            [masks.iter().position(|mask| *mask != 0)?, masks.iter().rposition(|mask| *mask != 0)?];
        let [first, last] =
            ends.map(|at| BlockSet::new(Order::PAGE, window + at as u64, masks[at]));
        let hull = Span { start: first?.hull().start, end: last?.hull().end };
        let zone =
            self.zones.iter_mut().find(|zone| !zone.scratch && zone.buddy.span().contains(hull));
        zone.filter(|_| window.is_multiple_of(64))?.buddy.take_words(window, masks)
    }

    /// Takes `span` if all of it is free RAM, in scratch or not, and says whether it was.
    pub fn take_anywhere(&mut self, span: Span) -> bool {
        let available = self.free_pages_in(span) == span.pages();
        if available {
            self.for_parts(span, &mut Buddy::take_span);
        }
        available
    }

    /// Takes every free page, of scratch or of the rest.
    pub fn take_all(&mut self, scratch: bool) {
        for zone in self.zones.iter_mut().filter(|zone| zone.scratch == scratch) {
            zone.buddy.take_all();
        }
    }

    /// Makes all but `scratch` ordinary memory. Those are some of the regions that it was built with.
    #[cfg(feature = "extras")]
    pub(crate) fn narrow_scratch(&mut self, scratch: &Scratch) {
        for zone in &mut self.zones {
            zone.scratch = scratch.overlaps(zone.buddy.span());
        }
    }

    /// Frees pages of which none is free.
    pub fn free(&mut self, span: Span) {
        self.for_parts(span, &mut |buddy, part| match Block::first_in(part) {
            Some(block) if block.span() == part => buddy.free(block),
            _ => buddy.free_span(part),
        });
    }

    fn for_parts(&mut self, span: Span, change: &mut dyn FnMut(&mut Buddy<'a>, Span)) {
        for zone in &mut self.zones {
            if let Some(part) = zone.buddy.span().overlap(span) {
                change(&mut zone.buddy, part);
            }
        }
    }

    /// How many pages of `span` are free.
    pub fn free_pages_in(&self, span: Span) -> u64 {
        let count =
            |zone: &Zone<'_>| Some(zone.buddy.free_pages_in(zone.buddy.span().overlap(span)?));
        self.zones.iter().filter_map(count).sum()
    }

    /// How many free pages outside scratch lie in groups of 64 that are partly in use.
    pub fn free_fragments(&self) -> u64 {
        self.zones.iter().filter(|zone| !zone.scratch).map(|zone| zone.buddy.free_fragments()).sum()
    }

    /// The counts of one node, or of all.
    pub fn usage(&self, node: Option<Node>) -> Usage {
        let mut usage = Usage::default();
        for zone in self.zones.iter().filter(|zone| node.is_none_or(|node| node == zone.node)) {
            let (total, free) = (zone.buddy.span().pages(), zone.buddy.free_pages());
            usage.total += total;
            usage.free += free;
            if zone.scratch {
                usage.scratch += total;
                usage.scratch_free += free;
            }
        }
        usage
    }

    /// Checks the invariants, and names the first that does not hold.
    pub fn check(&self) -> Result<(), &'static str> {
        self.zones.iter().try_for_each(|zone| zone.buddy.check())
    }
}

/// The pieces of RAM, cut again wherever a scratch region starts or ends.
fn zone_spans(ram: &Ram, scratch: &Scratch) -> Vec<(Span, Node)> {
    let mut spans = Vec::new();
    for &(mut rest, node) in ram.pieces() {
        while !rest.is_empty() {
            let edges = scratch.regions().iter().flat_map(|region| [region.start, region.end]);
            let end = edges.filter(|edge| *edge > rest.start).fold(rest.end, u64::min);
            spans.push((Span { end, ..rest }, node));
            rest.start = end;
        }
    }
    spans
}
