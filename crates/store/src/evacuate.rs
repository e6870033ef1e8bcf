//! Moving files out of scratch.
//!
//! Scratch is the memory into which the next kernel is loaded, so nothing that is to survive a
//! kexec may lie there. Until a kernel is loaded, files may use it so that it is not wasted. This
//! module copies them out when the time comes, and says beforehand how much memory that will take.
//!
//! The functions here take a test, `is_in_the_way`, which says whether a span of pages overlaps the
//! memory that has to be cleared.

use alloc::vec::Vec;

use baton_mem::{AllocError, BlockSet, Layout, Mover, Pool, Span};

use crate::error::Error;
use crate::file::{content, copy_chunks};
use crate::format::{LEAF_CAPACITY, MAX_NAME, Record};
use crate::index::{Cursor, page_of};
use crate::store::Store;
use crate::transaction::Transaction;

impl Store {
    /// An upper bound on the pages outside scratch that it takes to move everything out of scratch.
    pub fn pages_to_evacuate(&self) -> u64 {
        if !self.may_lie_in_scratch {
            return 0;
        }
        self.pages_to_move(&|span| self.index.memory.scratch().overlaps(span), &BlockSet::pages)
    }

    /// An upper bound on the pages that [`Self::move_out`] allocates. `moving_pages` says how many
    /// pages of a record's folios will move.
    ///
    /// Each page that moves needs a new page. The index may grow as well, because a record becomes
    /// several if its new pages do not lie close together.
    pub(crate) fn pages_to_move(
        &self,
        is_in_the_way: &dyn Fn(Span) -> bool,
        moving_pages: &dyn Fn(BlockSet) -> u64,
    ) -> u64 {
        let index = &self.index;
        let (mut pages, mut splits, mut longest_record) = (0, 0, 0);
        // These are two bounds on the bytes of additional records. At worst each page gets a record
        // of its own. But where memory is free in whole groups of 64 pages, only the up to 12
        // pieces at the two ends of a record's new pages are smaller than 32 pages.
        let (mut bytes_at_worst, mut bytes_if_unfragmented) = (0, 0);
        let records = index.records(index.start());
        for record in records.filter(|record| is_in_the_way(record.folios.hull())) {
            let (moving, size) = (moving_pages(record.folios), record.size() as u64);
            // If only a part moves, what stays on each side of that part gets a record of its own.
            let staying = if moving < record.folios.pages() { 2 } else { 0 };
            let more_at_worst = moving.saturating_sub(1);
            bytes_at_worst += (staying + more_at_worst) * size;
            bytes_if_unfragmented += (staying + more_at_worst.min(12 + moving / 32)) * size;
            pages += moving;
            splits += staying + u64::from(moving > 1);
            longest_record = longest_record.max(size);
        }
        // Each free page outside a wholly free group may cost one record more.
        let for_fragments = index.memory.free_fragments() * longest_record;
        let more_bytes = bytes_at_worst.min(bytes_if_unfragmented + for_fragments);
        // Splitting a record may split its leaf, and new leaves are half full on average.
        let more_leaves =
            splits.min(self.index_pages()) + (2 * more_bytes).div_ceil(LEAF_CAPACITY as u64);
        let leaves = index.chain(index.first).map(|(addr, _)| page_of(addr).hull());
        pages + leaves.filter(|page| is_in_the_way(*page)).count() as u64 + more_leaves
    }

    /// Moves each record that has a folio in the way, and then each leaf that is in the way. The
    /// store must not be preserved.
    pub(crate) fn move_out(&mut self, is_in_the_way: &dyn Fn(Span) -> bool) -> Result<(), Error> {
        if !self.is_intact() {
            return Err(Error::Damaged);
        }
        let (mut from, memory) = (self.index.start(), self.index.memory);
        while let Some(transaction) = self.plan_move(from, is_in_the_way)? {
            let old = content(memory, transaction.old_records(&self.index));
            // SAFETY: the index owns the old folios, and is borrowed.
            let old = old.map(|chunk| unsafe { &*chunk });
            let new = content(memory, transaction.new_records());
            // SAFETY: the transaction owns the new folios, and nothing else refers to them.
            copy_chunks(old, &mut new.map(|chunk| unsafe { &mut *chunk }));
            // The commit makes every cursor invalid, so the place is found again by name.
            let name = transaction.new_records().next().map_or(Vec::new(), |it| it.name.to_vec());
            transaction.commit(&mut self.index, None)?;
            from = self.index.seek_and_add_shortcuts(&name);
        }
        self.move_leaves(is_in_the_way)
    }

    /// Begins to replace the next records after `from` that are in the way, and allocates unmovable
    /// memory for their content.
    pub(crate) fn plan_move(
        &self,
        from: Cursor,
        is_in_the_way: &dyn Fn(Span) -> bool,
    ) -> Result<Option<Transaction>, Error> {
        let must_move = |record: &Record<'_>| {
            is_in_the_way(record.folios.hull()) && record.folios.spans().any(is_in_the_way)
        };
        let (index, start) = (&self.index, self.index.skip_while(from, |it| !must_move(it)));
        let Some((_, Cursor { leaf, .. })) = index.walk(start).next() else { return Ok(None) };
        // The records of one leaf move at a time, so a failure undoes little of the work.
        let is_in_run = |(record, after): &(_, Cursor)| after.leaf == leaf && must_move(record);
        let end = index.walk(start).take_while(is_in_run).last().map_or(start, |(_, after)| after);
        let mut transaction = Transaction::new(index, start, end, Pool::Unmovable)?;
        for old in transaction.old_records(index) {
            let node = index.memory.ram().node_of(old.folios.hull());
            transaction.allocate(old.name, old.bytes, &[old.layout, Layout::Dense], node)?;
        }
        Ok(Some(transaction))
    }

    /// Replaces each leaf that is in the way with a copy in unmovable memory.
    fn move_leaves(&mut self, is_in_the_way: &dyn Fn(Span) -> bool) -> Result<(), Error> {
        let index = &mut self.index;
        // A shortcut to a leaf is lost when the leaf moves, so all of them are made anew below.
        index.shortcuts.clear();
        let (mut start, mut addr) = (index.start(), index.first);
        while addr != 0 {
            let page = page_of(addr).hull();
            if is_in_the_way(page) {
                // This replaces no records, but those after it end up in the leaf that it adds.
                let end = Cursor { leaf: addr, offset: 0 };
                let mut transaction = Transaction::new(index, start, end, Pool::Unmovable)?;
                addr = transaction.add_leaf(index.memory.ram().node_of(page))?;
                transaction.apply(index, None)?;
            }
            (start, addr) = (index.end_of(addr), index.next(addr));
        }
        // This sorts after every name, so the search passes every leaf.
        index.seek_and_add_shortcuts(&[u8::MAX; MAX_NAME + 1]);
        Ok(())
    }
}

impl Mover for Store {
    fn evacuate(&mut self, span: Span) -> Result<(), AllocError> {
        // A preserved store has nothing in scratch, and must not change without its handover.
        if !self.may_lie_in_scratch || self.is_preserved() {
            return Ok(());
        }
        let scratch = self.index.memory.scratch();
        let outcome = self.move_out(&|it| it.overlap(span).is_some() && scratch.overlaps(it));
        outcome.map_err(|error| match error {
            Error::Alloc(error) => error,
            // A damaged leaf cannot be trusted, so the folios that it names stay in scratch.
            _ => AllocError::ScratchFull,
        })?;
        self.may_lie_in_scratch = span != Span::ALL;
        Ok(())
    }
}
