//! Emptying a large range of ordinary memory, so that it can become scratch.
//!
//! If the next kernel does not fit into scratch, a new region has to be found in memory that is
//! already in use. That takes three steps. [`MovableCounts`] finds the range out of which the least
//! data has to move. The range is then *isolated*: its free pages are allocated, so that nothing
//! new is placed there. At last its data is moved out, and the whole range is allocated in one
//! piece.

use alloc::vec::Vec;

use crate::{
    AllocError, BlockSet, FolioSet, Memory, Order, PAGE_SIZE, PageAllocator, Pages, Scratch, Span,
};

/// Memory is examined in chunks of the size to which scratch is aligned.
const CHUNK_PAGES: u64 = Scratch::ALIGN / PAGE_SIZE;

/// For each chunk of memory, the number of its pages that hold data which can be moved.
pub struct MovableCounts {
    memory: &'static Memory,
    movable: Vec<u16>,
}

impl MovableCounts {
    /// Counts the pages of `movable`, which are the blocks whose owner can be asked to move them.
    pub fn new(
        memory: &'static Memory,
        movable: &mut dyn Iterator<Item = BlockSet>,
    ) -> Result<Self, AllocError> {
        let chunks = (memory.ram().spans().iter().next_back().map_or(0, |top| top.end)
            / CHUNK_PAGES) as usize;
        let mut counts = Self { memory, movable: Vec::new() };
        counts.movable.try_reserve_exact(chunks)?;
        counts.movable.resize(chunks, 0);
        for block in movable.flat_map(BlockSet::blocks) {
            if let Some(count) =
                counts.movable.get_mut((block.frame().number() / CHUNK_PAGES) as usize)
            {
                *count += block.order().pages() as u16;
            }
        }
        Ok(counts)
    }

    /// How many pages have to move out of a chunk. Returns `None` if the chunk cannot be used: it
    /// holds unmovable data or scratch, or is not RAM of a single node.
    fn cost(&self, chunk: u64) -> Option<u64> {
        let span = Span { start: chunk * CHUNK_PAGES, end: (chunk + 1) * CHUNK_PAGES };
        let movable = u64::from(*self.movable.get(chunk as usize)?);
        let is_usable =
            !self.memory.scratch().overlaps(span) && self.memory.ram().node_of(span).is_some();
        (is_usable && movable + self.memory.free_pages_in(span) == CHUNK_PAGES).then_some(movable)
    }

    /// Isolates a range of at least `bytes` bytes inside `within`. Of all ranges that can be
    /// emptied, it chooses the one out of which the fewest pages have to move.
    pub fn isolate(&mut self, bytes: u64, within: Span) -> Result<IsolatedRange, AllocError> {
        let chunks = bytes.div_ceil(Scratch::ALIGN).max(1);
        // The list is allocated before the search, because that may itself take free pages.
        let mut held = Vec::new();
        held.try_reserve_exact((chunks * CHUNK_PAGES / 64) as usize)?;
        // `usable` counts the usable chunks in a row up to the present one, and `cost` is the sum
        // for the last `chunks` of them. `best` is the lowest cost so far, with its first chunk.
        let (mut best, mut usable, mut cost): (Option<(u64, u64)>, u64, u64) = (None, 0, 0);
        for chunk in within.start.div_ceil(CHUNK_PAGES)
            ..(within.end / CHUNK_PAGES).min(self.movable.len() as u64)
        {
            (usable, cost) = self.cost(chunk).map_or((0, 0), |more| (usable + 1, cost + more));
            if usable > chunks {
                cost -= u64::from(self.movable[(chunk - chunks) as usize]);
            }
            if usable >= chunks && best.is_none_or(|(least, _)| cost < least) {
                best = Some((cost, chunk + 1 - chunks));
            }
            if best.is_some_and(|(least, _)| least == 0) {
                break;
            }
        }
        let (_, first) = best.ok_or(AllocError::OutOfMemory)?;
        // Without their counts these chunks look unmovable, so a later call will not choose them.
        self.movable[first as usize..][..chunks as usize].fill(0);
        let span = Span { start: first * CHUNK_PAGES, end: (first + chunks) * CHUNK_PAGES };
        let mut range = IsolatedRange { memory: self.memory, span, held };
        range.hold_free_pages();
        Ok(range)
    }
}

/// A range whose free pages are kept allocated, so that nothing new is placed there. Dropping it
/// frees those pages again.
pub struct IsolatedRange {
    memory: &'static Memory,
    span: Span,
    held: Vec<FolioSet>,
}

impl IsolatedRange {
    /// Where the range lies.
    pub fn span(&self) -> Span {
        self.span
    }

    fn hold_free_pages(&mut self) {
        self.held.clear();
        for group in BlockSet::touching(self.span, Order::PAGE) {
            let free = self.memory.allocator().take_free(group);
            // SAFETY: the allocator has just handed out the pages, so there is no other owner.
            self.held.push(unsafe { FolioSet::from_raw(self.memory, free) });
        }
    }

    /// Calls `vacate` to move the data out of the range, and then allocates the whole range.
    pub fn clear<E: From<AllocError>>(
        mut self,
        vacate: impl FnOnce(Span) -> Result<(), E>,
    ) -> Result<Pages, E> {
        // Emptying another range may have freed more pages in this one.
        self.hold_free_pages();
        let Self { memory, span, held } = self;
        // Without this, data could be moved to a page of the range that other data has just left.
        memory.hold_frees();
        let outcome = vacate(span);
        memory.release_frees();
        outcome?;
        drop(held);
        Ok(memory.alloc_pages(span.bytes(), PAGE_SIZE, span)?)
    }
}

impl PageAllocator<'_> {
    /// Marks those blocks of `set` that are free as in use, and returns them.
    pub fn take_free(&mut self, set: BlockSet) -> BlockSet {
        if set.hull().pages() == set.pages() && self.take_anywhere(set.hull()) {
            return set;
        }
        let taken = set.blocks().filter(|block| self.take_anywhere(block.span()));
        set.and(taken.fold(0, |mask, block| mask | BlockSet::from(block).mask()))
    }
}
