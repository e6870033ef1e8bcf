//! Moving files out of memory that is about to become scratch.
//!
//! If the next kernel is too large for scratch, `kexec load --grow` adds a region to it. Files that
//! lie in that region have to leave first. The region can begin or end in the middle of a record,
//! and a record of up to 256 MiB moves as a whole, so such records are split before they move.
#![forbid(unsafe_code)]

use baton_mem::{BlockSet, PAGE_SIZE, Pool, Span};

use crate::error::Error;
use crate::format::Record;
use crate::store::Store;
use crate::transaction::Transaction;

impl Store {
    /// An upper bound on the pages that [`Self::vacate`] allocates for `span`.
    pub fn pages_to_vacate(&self, span: Span) -> u64 {
        self.pages_to_move(&|it| it.overlap(span).is_some(), &|set| touching(set, span).pages())
    }

    /// Moves everything out of `span`, which is not scratch. The store must not be preserved. The
    /// caller sees to it that no page of `span` is allocated, not even one that this call frees.
    pub fn vacate(&mut self, span: Span) -> Result<(), Error> {
        if self.is_preserved() {
            return Err(Error::Preserved);
        }
        self.split_at_edges(span)?;
        self.move_out(&|it| it.overlap(span).is_some())
    }

    /// Splits each record that lies partly in `span` into the parts before, in and after `span`.
    fn split_at_edges(&mut self, span: Span) -> Result<(), Error> {
        let needs_no_split = |record: &Record<'_>| {
            let part = touching(record.folios, span);
            part.is_empty() || part == record.folios
        };
        let mut from = self.index.start();
        loop {
            let start = self.index.skip_while(from, needs_no_split);
            let Some((record, end)) = self.index.walk(start).next() else { return Ok(()) };
            let mut transaction = Transaction::new(&self.index, start, end, Pool::Unmovable)?;
            (transaction.reuses_folios, transaction.keeps_folios) = (true, true);
            let middle = touching(record.folios, span).mask();
            let before = (1 << middle.trailing_zeros()) - 1;
            let mut left = record.bytes;
            for folios in [before, middle, !(before | middle)].map(|mask| record.folios.and(mask)) {
                if !folios.is_empty() {
                    let bytes = left.min(folios.pages() * PAGE_SIZE);
                    transaction.push(Record { folios, bytes, ..record })?;
                    left -= bytes;
                }
            }
            let name = record.name.to_vec();
            transaction.commit(&mut self.index, None)?;
            from = self.index.seek_and_add_shortcuts(&name);
        }
    }
}

/// The blocks of `folios` that have a page in `span`.
fn touching(folios: BlockSet, span: Span) -> BlockSet {
    if folios.hull().overlap(span).is_none() {
        return folios.and(0);
    }
    let blocks = folios.blocks().filter(|block| block.span().overlap(span).is_some());
    folios.and(blocks.fold(0, |mask, block| mask | BlockSet::from(block).mask()))
}
