//! Clearing a large piece of ordinary memory, so that it can become scratch for a successor. A
//! reader who is here for KHO alone can skip this.

use alloc::vec::Vec;

use crate::{
    AllocError, BlockSet, FolioSet, Memory, Order, PAGE_SIZE, PageAllocator, Pages, Scratch, Span,
};

/// Memory is looked at in lots of the size that scratch is aligned to.
const LOT_PAGES: u64 = Scratch::ALIGN / PAGE_SIZE;

/// How many pages of each lot hold data that can move.
pub struct Survey {
    memory: &'static Memory,
    movable: Vec<u16>,
}

impl Survey {
    /// `movable` are the blocks whose owner can be asked to move them.
    pub fn new(
        memory: &'static Memory,
        movable: &mut dyn Iterator<Item = BlockSet>,
    ) -> Result<Self, AllocError> {
        let lots =
            (memory.ram().spans().iter().next_back().map_or(0, |top| top.end) / LOT_PAGES) as usize;
        let mut survey = Self { memory, movable: Vec::new() };
        survey.movable.try_reserve_exact(lots)?;
        survey.movable.resize(lots, 0);
        for block in movable.flat_map(BlockSet::blocks) {
            if let Some(count) =
                survey.movable.get_mut((block.frame().number() / LOT_PAGES) as usize)
            {
                *count += block.order().pages() as u16;
            }
        }
        Ok(survey)
    }

    /// How many pages have to move out of a lot, if it can be cleared at all.
    fn cost(&self, lot: u64) -> Option<u64> {
        let span = Span { start: lot * LOT_PAGES, end: (lot + 1) * LOT_PAGES };
        let movable = u64::from(*self.movable.get(lot as usize)?);
        let is_usable =
            !self.memory.scratch().overlaps(span) && self.memory.ram().node_of(span).is_some();
        (is_usable && movable + self.memory.free_pages_in(span) == LOT_PAGES).then_some(movable)
    }

    /// Stakes out at least `bytes` inside `within`, where the least has to move.
    pub fn stake(&mut self, bytes: u64, within: Span) -> Result<Site, AllocError> {
        let lots = bytes.div_ceil(Scratch::ALIGN).max(1);
        // First, because this may take pages too.
        let mut held = Vec::new();
        held.try_reserve_exact((lots * LOT_PAGES / 64) as usize)?;
        let (mut best, mut usable, mut cost): (Option<(u64, u64)>, u64, u64) = (None, 0, 0);
        for lot in within.start.div_ceil(LOT_PAGES)
            ..(within.end / LOT_PAGES).min(self.movable.len() as u64)
        {
            (usable, cost) = self.cost(lot).map_or((0, 0), |more| (usable + 1, cost + more));
            if usable > lots {
                cost -= u64::from(self.movable[(lot - lots) as usize]);
            }
            if usable >= lots && best.is_none_or(|(least, _)| cost < least) {
                best = Some((cost, lot + 1 - lots));
            }
            if best.is_some_and(|(least, _)| least == 0) {
                break;
            }
        }
        let (_, first) = best.ok_or(AllocError::OutOfMemory)?;
        // No second site may count on these.
        self.movable[first as usize..][..lots as usize].fill(0);
        let span = Span { start: first * LOT_PAGES, end: (first + lots) * LOT_PAGES };
        let mut site = Site { memory: self.memory, span, held };
        site.hold_free_pages();
        Ok(site)
    }
}

/// A span whose free pages are held, so that nothing new comes to lie there. Dropping it frees them.
pub struct Site {
    memory: &'static Memory,
    span: Span,
    held: Vec<FolioSet>,
}

impl Site {
    /// Where it is.
    pub fn span(&self) -> Span {
        self.span
    }

    fn hold_free_pages(&mut self) {
        self.held.clear();
        for group in BlockSet::touching(self.span, Order::PAGE) {
            let free = self.memory.allocator().take_free(group);
            // SAFETY: the allocator has just given the pages up.
            self.held.push(unsafe { FolioSet::from_raw(self.memory, free) });
        }
    }

    /// Takes the whole span, after `vacate` has moved the data out of it.
    pub fn clear<E: From<AllocError>>(
        mut self,
        vacate: impl FnOnce(Span) -> Result<(), E>,
    ) -> Result<Pages, E> {
        // Clearing another site may have freed more here.
        self.hold_free_pages();
        let Self { memory, span, held } = self;
        // Or data would move to where other data has just left.
        memory.hold_frees();
        let outcome = vacate(span);
        memory.release_frees();
        outcome?;
        drop(held);
        Ok(memory.alloc_pages(span.bytes(), PAGE_SIZE, span)?)
    }
}

impl PageAllocator<'_> {
    /// Takes those blocks of `set` that are free, and returns them.
    pub fn take_free(&mut self, set: BlockSet) -> BlockSet {
        if set.hull().pages() == set.pages() && self.take_anywhere(set.hull()) {
            return set;
        }
        let taken = set.blocks().filter(|block| self.take_anywhere(block.span()));
        set.and(taken.fold(0, |mask, block| mask | BlockSet::from(block).mask()))
    }
}
