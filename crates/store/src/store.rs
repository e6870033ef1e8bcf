//! The set of files, and looking at it. `edit` changes it, and `preserve` hands it over.
#![forbid(unsafe_code)]

use baton_kho::{OutgoingId, Published};
use baton_mem::{BlockSet, Memory, Pool};

use crate::file::File;
use crate::index::{Cursor, Index};

/// A set of files.
pub struct Store {
    pub(crate) index: Index,
    pub(crate) preserved: Option<Preservation>,
    pub(crate) pool: Pool,
    /// If not, a load need not look for anything to move.
    pub(crate) may_lie_in_scratch: bool,
}

/// The store's part in an outgoing handover.
pub(crate) struct Preservation {
    pub outgoing: OutgoingId,
    /// An empty store publishes nothing.
    pub header: Option<Published>,
}

impl Store {
    /// A store with no files.
    pub fn new(memory: &'static Memory) -> Self {
        Self {
            index: Index::new(memory),
            preserved: None,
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
        #[cfg(feature = "extras")]
        if self.index.extras.lent_to.is_some() {
            return true;
        }
        self.preserved.is_some()
    }

    /// Whether each page of the index matches its checksum.
    pub fn is_intact(&self) -> bool {
        self.index.is_intact()
    }

    /// The file called `name`.
    pub fn file(&self, name: &[u8]) -> Option<File<'_>> {
        self.file_at(self.index.seek(name)).filter(|file| file.name == name)
    }

    /// All files, sorted by name.
    pub fn files(&self) -> impl Iterator<Item = File<'_>> {
        core::iter::successors(self.file_at(self.index.start()), |file| self.file_at(file.end()))
    }

    pub(crate) fn file_at(&self, start: Cursor) -> Option<File<'_>> {
        Some(File { index: &self.index, name: self.index.records(start).next()?.name, start })
    }

    /// Every block that the store owns: the content, then the index.
    pub fn blocks(&self) -> impl Iterator<Item = BlockSet> + '_ {
        self.index.blocks()
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        #[cfg(feature = "extras")]
        if !self.index.extras.old_name.is_empty() {
            self.index.leak();
        }
        if self.is_preserved() {
            self.index.leak();
        }
    }
}
