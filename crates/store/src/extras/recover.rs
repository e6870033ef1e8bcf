//! Giving a store a [`Journal`], and getting the store back from it after a crash.
//!
//! A crash can also fall between the two commits of a rename, when a file has both its names. The
//! journal says which is the old one, and the kernel that takes over removes it.

use baton_kho::Error;
use baton_mem::{Block, Frame, Memory, Order};

use super::journal::Journal;
use crate::format::Header;
use crate::store::Store;

impl Store {
    /// Tells the journal that from the next commit on, `name` is the old name of a renamed file.
    /// An empty `name` takes that back.
    pub(crate) fn note_old_name(&mut self, name: &[u8]) {
        self.retire_stamp(name);
        if let Some(journal) = &mut self.index.extras.journal {
            journal.note_old_name(name);
        }
    }

    /// Says whether a store that is being dropped may free its blocks. If so, the journal is made
    /// to describe an empty store first, so that no later kernel finds files in reused pages.
    pub(crate) fn prepare_drop(&mut self) -> bool {
        // A half-renamed file has two records for each folio, and would be freed twice.
        let may_free = self.index.extras.old_name.is_empty();
        if may_free && let Some(journal) = &mut self.index.extras.journal {
            journal.commit(Header::new(0, 0, 0), [None, None]);
            journal.finish();
        }
        may_free
    }

    /// Keeps `journal` up to date from this call on, so that the store can be found there whenever
    /// its kernel crashes. If a crash has cut a rename short, this also finishes the rename.
    pub fn keep_journal(&mut self, journal: &'static mut Journal) {
        let old_name = core::mem::take(&mut self.index.extras.old_name);
        journal.note_old_name(&old_name);
        journal.commit(self.index.header(), [None, None]);
        journal.finish();
        journal.note_old_name(&[]);
        self.index.extras.journal = Some(journal);
        if self.file(&old_name).is_some() {
            // This cannot fail: the index has been checked, and a removal needs no memory.
            let _ = self.edit(None).remove_old_name(&old_name);
        }
    }

    /// Adopts the store of a kernel that has crashed.
    ///
    /// # Safety
    /// 1. [`Journal::claim`] has succeeded on `memory`, and nothing has changed the store since.
    /// 2. The blocks that it has claimed are allocated, and the caller gives them up.
    /// 3. [`Self::keep_journal`] is called before the store is changed or preserved.
    pub unsafe fn recover(memory: &'static Memory, journal: &mut Journal) -> Result<Self, Error> {
        // SAFETY: the caller's promises are passed on.
        let header = unsafe { journal.replay(memory) }?;
        let mut store = Self::new(memory);
        (store.index.first, store.index.files) = (header.first_leaf.get(), header.files.get());
        (store.index.extras.old_name, store.may_lie_in_scratch) =
            (journal.old_name().to_vec(), true);
        let mut addr = store.index.first;
        while let Some((frame, leaf)) = Frame::at(addr).zip(store.index.leaf(addr)) {
            addr = leaf.next();
            store.index.adopt_leaf(Block::around(frame, Order::PAGE));
        }
        Ok(store)
    }
}
