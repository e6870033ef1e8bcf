//! Moving files out of what is to become scratch.
#![forbid(unsafe_code)]

use baton_mem::{BlockSet, PAGE_SIZE, Pool, Span};

use crate::draft::Draft;
use crate::error::Error;
use crate::evacuate::in_the_way;
use crate::format::Record;
use crate::store::Store;

impl Store {
    /// The same for [`Self::vacate`].
    pub fn pages_to_vacate(&self, span: Span) -> u64 {
        self.pages_to_move(&|hull| hull.overlap(span).is_some())
    }

    /// Moves everything out of `span`, which is not scratch. The caller keeps the pages of `span`
    /// that are or become free from being allocated, and the store is not preserved.
    pub fn vacate(&mut self, span: Span) -> Result<(), Error> {
        if self.is_preserved() {
            return Err(Error::Preserved);
        }
        self.split_at_edges(span)?;
        self.move_out(&|hull| hull.overlap(span).is_some())
    }

    /// Splits each record that lies partly in `span`. A record moves as a whole, and may have 256 MiB.
    fn split_at_edges(&mut self, span: Span) -> Result<(), Error> {
        let inside = |folios: BlockSet| in_the_way(folios, &|block| block.overlap(span).is_some());
        let is_whole = |record: &Record<'_>| {
            let part = inside(record.folios);
            part.is_empty() || part == record.folios
        };
        let mut from = self.index.start();
        loop {
            let start = self.index.skip_while(from, is_whole);
            let Some((record, end)) = self.index.walk(start).next() else { return Ok(()) };
            let mut draft = Draft::new(&self.index, start, end, Pool::Unmovable)?;
            (draft.shares_new, draft.shares_replaced) = (true, true);
            let middle = inside(record.folios).mask();
            let before = (1 << middle.trailing_zeros()) - 1;
            let mut left = record.bytes;
            for folios in [before, middle, !(before | middle)].map(|mask| record.folios.and(mask)) {
                if !folios.is_empty() {
                    let bytes = left.min(folios.pages() * PAGE_SIZE);
                    draft.push(Record { folios, bytes, ..record })?;
                    left -= bytes;
                }
            }
            let name = record.name.to_vec();
            self.commit(draft, self.file_count(), None)?;
            self.index.mark_way_to(&name);
            from = self.index.seek(&name);
        }
    }
}
