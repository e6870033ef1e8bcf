//! Choosing the pages for an ordinary allocation.
//!
//! A zone's buddy allocator finds free pages within that zone. What remains is to choose the zone:
//! unmovable data has to stay out of scratch, movable data should fill scratch so that other memory
//! stays free, and a caller may prefer a NUMA node.

use super::Zone;
use crate::{Block, BlockSet, Buddy, Node, Order, PageAllocator, Span};

/// Which memory may serve an allocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pool {
    /// Any memory outside scratch. The pages can stay where they are, and so can be preserved.
    Unmovable,
    /// Scratch if it has room, and other memory if not. The owner must move the data when asked to.
    Movable,
}

/// How the folios of a large allocation are to lie in memory. The two scattered layouts exist to
/// test and measure a handover at its worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// The largest folios that are free.
    Dense,
    /// Single pages with even frame numbers, so that no two are adjacent.
    EvenPages,
    /// Single pages with odd frame numbers, which are the gaps that `EvenPages` leaves.
    OddPages,
}

impl<'a> PageAllocator<'a> {
    /// Allocates one block, on `node` if that node has room and on another one if not.
    pub fn alloc(&mut self, order: Order, pool: Pool, node: Option<Node>) -> Option<Block> {
        self.first_zone(pool, node, &mut |buddy| buddy.alloc(order).map(BlockSet::from))?
            .blocks()
            .next()
    }

    /// Allocates between 1 and `limit` pages, as blocks that one set can describe.
    pub fn alloc_set(
        &mut self,
        limit: u64,
        layout: Layout,
        pool: Pool,
        node: Option<Node>,
    ) -> Option<BlockSet> {
        // Larger folios make a handover cheaper. So for data that may be preserved, a zone that has
        // a huge page free is preferred to the zones that would normally come before it.
        let wants_huge =
            pool == Pool::Unmovable && layout == Layout::Dense && limit >= Order::HUGE.pages();
        let is_near =
            |zone: &Zone<'_>| !zone.is_scratch && node.is_none_or(|node| node == zone.node);
        let has_huge =
            |zone: &Zone<'_>| is_near(zone) && zone.buddy.largest_order() >= Some(Order::HUGE);
        let least =
            if wants_huge && self.zones.iter().any(has_huge) { Order::HUGE } else { Order::PAGE };
        self.first_zone(pool, node, &mut |buddy| {
            let order = buddy.largest_order().filter(|order| *order >= least)?.capped(limit);
            if layout != Layout::Dense {
                return buddy.alloc_sparse(limit, layout == Layout::OddPages);
            }
            // Add blocks for as long as the next one fits into the same set.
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

    /// Calls `serve` for one zone after another, and returns the first result that it gives.
    ///
    /// Zones on `node` come before the others. Within each of those two groups, scratch comes first
    /// if `pool` allows it at all. After that, high memory comes before low memory, which is better
    /// kept for users that can reach nothing else.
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
                if zone.is_scratch == scratch
                    && node.is_none_or(|node| node == zone.node) == near
                    && let Some(set) = serve(&mut zone.buddy)
                {
                    return Some(set);
                }
            }
        }
        None
    }

    /// Allocates the lowest free run of `pages` pages that lies inside `within` and starts at a
    /// multiple of `align` pages. The run lies in scratch if `scratch` is true, and outside it
    /// otherwise.
    pub fn alloc_span(
        &mut self,
        pages: u64,
        align: u64,
        within: Span,
        scratch: bool,
    ) -> Option<Span> {
        let mut run = Span { start: 0, end: 0 };
        let zones = self.zones.iter().filter(|zone| zone.is_scratch == scratch);
        let found = zones.flat_map(|zone| zone.buddy.free_spans()).find_map(|free| {
            // A free run may continue from one zone into the next.
            run = if run.end == free.start { Span { end: free.end, ..run } } else { free };
            run.overlap(within)?.first_fit(pages, align)
        })?;
        self.for_each_part(found, &mut Buddy::take_span);
        Some(found)
    }
}
