//! Moving files out of scratch, or out of what is to become scratch.

use baton_mem::{AllocError, BlockSet, Layout, Mover, Pool, Span};

use crate::draft::{Draft, move_leaf};
use crate::error::Error;
use crate::file::{content, copy_chunks};
use crate::format::{LEAF_CAPACITY, Record};
use crate::index::{Cursor, page_of};
use crate::store::Store;

impl Store {
    /// An upper bound on the pages outside scratch that moving everything out of scratch takes.
    pub fn pages_to_evacuate(&self) -> u64 {
        if !self.may_lie_in_scratch {
            return 0;
        }
        self.pages_to_move(&|hull| self.index.memory.scratch().overlaps(hull))
    }

    pub(crate) fn pages_to_move(&self, is_in_the_way: &dyn Fn(Span) -> bool) -> u64 {
        let index = &self.index;
        let (mut pages, mut splits, mut longest) = (0, 0, 0);
        let (mut bytes_at_worst, mut bytes_if_unbroken) = (0, 0);
        for record in
            index.records(index.start()).filter(|record| is_in_the_way(record.folios.hull()))
        {
            // A record may become several. At worst each page gets one. In memory that is free in
            // whole groups of 64 pages, only the pieces at its two ends are smaller than 32.
            let (moving, size) = (in_the_way(record.folios, is_in_the_way), record.size() as u64);
            let of_record = moving.pages();
            if moving != record.folios {
                // What stays on each side gets a record of its own.
                (bytes_at_worst, bytes_if_unbroken) =
                    (bytes_at_worst + 2 * size, bytes_if_unbroken + 2 * size);
                splits += 2;
            }
            let more_at_worst = of_record.saturating_sub(1);
            bytes_at_worst += more_at_worst * size;
            bytes_if_unbroken += more_at_worst.min(12 + of_record / 32) * size;
            (pages, splits, longest) =
                (pages + of_record, splits + u64::from(of_record > 1), longest.max(size));
        }
        let more_bytes =
            bytes_at_worst.min(bytes_if_unbroken + index.memory.free_fragments() * longest);
        let leaves =
            index.chain(index.first).filter(|(addr, _)| is_in_the_way(page_of(*addr).hull()));
        // The leaves stay half full.
        let more_leaves =
            splits.min(self.index_pages()) + (2 * more_bytes).div_ceil(LEAF_CAPACITY as u64);
        pages + leaves.count() as u64 + more_leaves
    }

    /// Moves the content that is in the way, and then the leaves that are.
    pub(crate) fn move_out(&mut self, is_in_the_way: &dyn Fn(Span) -> bool) -> Result<(), Error> {
        if !self.is_intact() {
            return Err(Error::Damaged);
        }
        let must_move = |record: &Record<'_>| {
            is_in_the_way(record.folios.hull()) && record.folios.spans().any(is_in_the_way)
        };
        let mut from = self.index.start();
        loop {
            let start = self.index.skip_while(from, |record| !must_move(record));
            let Some((first, Cursor { leaf, .. })) = self.index.walk(start).next() else { break };
            // One leaf at a time, so that a failure leaves little undone and a draft stays small.
            let run = self
                .index
                .walk(start)
                .take_while(|(record, after)| after.leaf == leaf && must_move(record));
            let (end, name) = (run.last().map_or(start, |(_, after)| after), first.name.to_vec());
            self.move_records(start, end)?;
            self.index.mark_way_to(&name);
            from = self.index.seek(&name);
        }

        let (mut before, mut addr) = (0, self.index.first);
        while self.index.leaf(addr).is_some() {
            if is_in_the_way(page_of(addr).hull()) {
                addr = move_leaf(&mut self.index, before, addr)?;
            }
            (before, addr) = (addr, self.index.leaf(addr).map_or(0, |leaf| leaf.head.next.get()));
        }
        Ok(())
    }

    fn move_records(&mut self, start: Cursor, end: Cursor) -> Result<(), Error> {
        let (index, memory) = (&self.index, self.index.memory);
        let mut draft = Draft::new(index, start, end, Pool::Unmovable)?;
        for old in draft.replaced(index) {
            let node = memory.ram().node_of(old.folios.hull());
            draft.add(old.name, old.bytes, &[old.layout, Layout::Dense], node)?;
        }
        // SAFETY: the index owns the old folios and the draft the new ones, and both are borrowed.
        unsafe {
            let from = content(memory, draft.replaced(index)).map(|chunk| &*chunk);
            copy_chunks(from, &mut content(memory, draft.records()).map(|chunk| &mut *chunk));
        }
        Ok(self.commit(draft, self.file_count(), None)?)
    }
}

/// Those of `folios` that are in the way.
pub(crate) fn in_the_way(folios: BlockSet, is_in_the_way: &dyn Fn(Span) -> bool) -> BlockSet {
    if !is_in_the_way(folios.hull()) {
        return folios.and(0);
    }
    let blocks = folios.blocks().filter(|block| is_in_the_way(block.span()));
    folios.and(blocks.fold(0, |mask, block| mask | BlockSet::from(block).mask()))
}

impl Mover for Store {
    fn evacuate(&mut self, span: Span) -> Result<(), AllocError> {
        if !self.may_lie_in_scratch {
            return Ok(());
        }
        let scratch = self.index.memory.scratch();
        match self.move_out(&|hull| hull.overlap(span).is_some() && scratch.overlaps(hull)) {
            Err(Error::Alloc(error)) => Err(error),
            // What a damaged leaf names stays where it is.
            Err(_) => Err(AllocError::ScratchFull),
            Ok(()) => {
                self.may_lie_in_scratch = span != Span::ALL;
                Ok(())
            }
        }
    }
}
