//! The set of files, and the calls that only read it.
//!
//! `edit` has the calls that change files, and `preserve` has those that hand them to the next
//! kernel.

use baton_kho::{OutgoingId, Published};
use baton_mem::{BlockSet, FolioSet, Memory, Pool};

use crate::file::File;
use crate::index::{Cursor, Index, page_of};

/// A set of named files. Dropping it frees them, unless they are preserved.
pub struct Store {
    pub(crate) index: Index,
    /// The outgoing handover in which every block of the store is preserved, if there is one.
    pub(crate) preserved_in: Option<OutgoingId>,
    /// The store's subtree in that handover. An empty store has none.
    pub(crate) header: Option<Published>,
    /// The pool from which new files get their pages while the store is not preserved.
    pub(crate) pool: Pool,
    /// While this is false, no block lies in scratch, and a load need not search for any to move.
    pub(crate) may_lie_in_scratch: bool,
}

impl Store {
    /// Makes a store with no files.
    pub fn new(memory: &'static Memory) -> Self {
        Self {
            index: Index::new(memory),
            preserved_in: None,
            header: None,
            pool: Pool::Movable,
            may_lie_in_scratch: false,
        }
    }

    /// The number of files.
    pub fn file_count(&self) -> u64 {
        self.index.files
    }

    /// The number of pages that the index takes.
    pub fn index_pages(&self) -> u64 {
        self.index.leaves.into()
    }

    /// Whether the store is part of an outgoing handover, and so can change only together with it.
    pub fn is_preserved(&self) -> bool {
        #[cfg(not(feature = "core-only"))]
        if self.index.extras.content_preserved_in.is_some() {
            return true;
        }
        self.preserved_in.is_some()
    }

    /// Whether each page of the index matches its checksum.
    pub fn is_intact(&self) -> bool {
        self.index.chain(self.index.first).all(|(_, leaf)| leaf.is_intact())
    }

    /// The file called `name`.
    pub fn file(&self, name: &[u8]) -> Option<File<'_>> {
        self.file_at(self.index.seek(name)).filter(|file| file.name == name)
    }

    /// All files, sorted by name.
    pub fn files(&self) -> impl Iterator<Item = File<'_>> {
        core::iter::successors(self.file_at(self.index.start()), |file| self.file_at(file.end()))
    }

    /// The file whose records begin at `start`.
    pub(crate) fn file_at(&self, start: Cursor) -> Option<File<'_>> {
        Some(File { index: &self.index, name: self.index.records(start).next()?.name, start })
    }

    /// Every block that the store owns: first the content of the files, then the index's pages.
    pub fn blocks(&self) -> impl Iterator<Item = BlockSet> + '_ {
        let leaves = || self.index.chain(self.index.first);
        let records = leaves().flat_map(|(_, leaf)| leaf.records_from(0));
        records.map(|record| record.folios).chain(leaves().map(|(addr, _)| page_of(addr)))
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // The handover still lists the blocks of a preserved store, so they must stay allocated.
        if self.is_preserved() {
            return;
        }
        #[cfg(not(feature = "core-only"))]
        if !self.prepare_drop() {
            return;
        }
        for set in self.blocks() {
            // SAFETY: the store owns the set. A leaf is yielded only after it has been read.
            drop(unsafe { FolioSet::from_raw(self.index.memory, set) });
        }
    }
}
