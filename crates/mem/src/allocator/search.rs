//! Choosing pages.

use super::Zone;
use crate::{Block, BlockSet, Buddy, Node, Order, PageAllocator, Span};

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

impl<'a> PageAllocator<'a> {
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

    /// Takes a run of any length inside `within`, either from scratch or from the rest.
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
            run = if run.end == free.start { Span { end: free.end, ..run } } else { free };
            run.overlap(within)?.first_fit(pages, align)
        })?;
        self.for_each_part(found, &mut Buddy::take_span);
        Some(found)
    }
}
