//! All of RAM as zones, each with a buddy allocator.
//!
//! A zone lies on one node and is either wholly scratch or not at all, so no block can cross
//! either kind of boundary.
#![forbid(unsafe_code)]

mod bitset;
mod buddy;
mod search;
mod tier;
mod usage;

use alloc::vec::Vec;

use self::bitset::split_off;
pub use self::buddy::Buddy;
pub use self::search::{Layout, Pool};
pub use self::usage::Usage;
use crate::{Block, BlockSet, Node, Order, Ram, Scratch, Span, SpanSet};

struct Zone<'a> {
    buddy: Buddy<'a>,
    node: Node,
    is_scratch: bool,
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
        let mut zones = Vec::with_capacity(spans.len());
        for (span, node) in spans {
            let mut buddy = Buddy::new(span, split_off(&mut metadata, Buddy::metadata_words(span)));
            buddy.free_span(span);
            for used in used.iter().filter_map(|used| used.overlap(span)) {
                buddy.take_span(used);
            }
            zones.push(Zone { buddy, node, is_scratch: scratch.overlaps(span) });
        }
        Self { zones }
    }

    /// Takes `span`.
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

    /// Takes the blocks of `set` in order. It stops at the first that is not free RAM outside
    /// scratch, and returns that one.
    pub fn take_set(&mut self, set: BlockSet) -> Result<(), Block> {
        if set.is_empty() {
            return Ok(());
        }
        let hull = set.hull();
        if set.order() == Order::PAGE
            && self.buddy_outside_scratch(hull).is_some_and(|buddy| buddy.take_pages(set))
        {
            return Ok(());
        }
        if hull.pages() == set.pages() && self.take_span(hull) {
            return Ok(());
        }
        set.blocks()
            .try_for_each(|block| if self.take_span(block.span()) { Ok(()) } else { Err(block) })
    }

    /// Takes the single pages of 64 sets at once, if they are all free in one zone outside scratch,
    /// and says how many they were. The first set has the `window` that is a multiple of 64.
    pub fn take_words(&mut self, window: u64, masks: &[u64; 64]) -> Option<u64> {
        if !window.is_multiple_of(64) {
            return None;
        }
        let set_at = |at: usize| BlockSet::new(Order::PAGE, window + at as u64, masks[at]);
        let start = set_at(masks.iter().position(|mask| *mask != 0)?)?.hull().start;
        let end = set_at(masks.iter().rposition(|mask| *mask != 0)?)?.hull().end;
        self.buddy_outside_scratch(Span { start, end })?.take_words(window, masks)
    }

    /// Takes `span` if all of it is free RAM, in scratch or not, and says whether it was.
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

    /// Takes every free page, of scratch or of the rest.
    pub fn take_all(&mut self, scratch: bool) {
        for zone in self.zones.iter_mut().filter(|zone| zone.is_scratch == scratch) {
            zone.buddy.take_all();
        }
    }

    /// Makes all but `scratch` ordinary memory. Those are some of the regions that it was built with.
    #[cfg(feature = "extras")]
    pub(crate) fn narrow_scratch(&mut self, scratch: &Scratch) {
        for zone in &mut self.zones {
            zone.is_scratch = scratch.overlaps(zone.buddy.span());
        }
    }

    /// Frees pages of which none is free.
    pub fn free(&mut self, span: Span) {
        self.for_each_part(span, &mut |buddy, part| match Block::first_in(part) {
            Some(block) if block.span() == part => buddy.free(block),
            _ => buddy.free_span(part),
        });
    }

    fn buddy_outside_scratch(&mut self, span: Span) -> Option<&mut Buddy<'a>> {
        let zone = self.zones.iter_mut().find(|zone| zone.buddy.span().contains(span))?;
        (!zone.is_scratch).then_some(&mut zone.buddy)
    }

    fn for_each_part(&mut self, span: Span, change: &mut dyn FnMut(&mut Buddy<'a>, Span)) {
        for zone in &mut self.zones {
            if let Some(part) = zone.buddy.span().overlap(span) {
                change(&mut zone.buddy, part);
            }
        }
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
