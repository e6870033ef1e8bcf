//! Writing, renaming and removing files.
//!
//! A user may go on writing files after the next kernel has been loaded. By then the store is
//! preserved, and KHO has to hear of each block that is allocated or freed. So all changes go
//! through an [`Editor`], which holds both the store and its outgoing handover. Each change to the
//! index is a [`Transaction`], so a call that fails leaves the files as they were.

use baton_kho::Outgoing;
use baton_mem::{AllocError, Layout, Node, PAGE_SIZE, Pool};

use crate::error::Error;
use crate::file::{File, content, copy_chunks};
use crate::format::{MAX_NAME, Record};
use crate::store::Store;
use crate::transaction::Transaction;

/// Where new content should go.
#[derive(Clone, Copy, Debug, Default)]
pub struct Placement {
    /// Whether to use single pages of which no two are adjacent. That is the hardest case for KHO.
    pub scatter: bool,
    /// The NUMA node to use, as far as it has room.
    pub node: Option<Node>,
}

/// The memory of a new file, piece by piece and in order, for the writer of the file to fill.
pub type ChunksMut<'a, 'b> = &'a mut dyn Iterator<Item = &'b mut [u8]>;

/// A file that is being written, and that is not part of the store yet. It borrows nothing, so the
/// store can be read meanwhile, and shows any old file of that name. Dropping it frees its memory.
pub struct Draft {
    pub(crate) transaction: Transaction,
    pub(crate) made_for: StoreState,
}

/// All that must not change between the beginning of a [`Draft`] and its end.
#[derive(PartialEq, Eq)]
pub(crate) struct StoreState {
    generation: u64,
    is_preserved: bool,
}

impl Draft {
    /// The file's memory, piece by piece and in order.
    pub fn chunks(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let chunks = content(self.transaction.memory, self.transaction.new_records());
        // SAFETY: the transaction owns these folios, and is borrowed exclusively.
        chunks.map(|chunk| unsafe { &mut *chunk })
    }
}

/// The files of a store, apart from the one that is being written.
#[derive(Clone, Copy)]
pub struct OtherFiles<'a> {
    store: &'a Store,
    except: &'a [u8],
}

impl<'a> OtherFiles<'a> {
    /// The file called `name`.
    pub fn file(&self, name: &[u8]) -> Option<File<'a>> {
        self.store.file(name).filter(|_| name != self.except)
    }
}

/// Changes a store together with the handover that it is preserved in, if any. A change finds
/// its place in the index by a search, so it does not have to walk past all other files.
pub struct Editor<'a> {
    pub(crate) store: &'a mut Store,
    outgoing: Option<&'a mut Outgoing>,
}

impl Store {
    /// Returns an editor for the store. If the store is preserved, the editor refuses all changes
    /// unless `outgoing` is the handover that it is preserved in. Any other handover is ignored.
    pub fn edit<'a>(&'a mut self, outgoing: Option<&'a mut Outgoing>) -> Editor<'a> {
        Editor { outgoing: outgoing.filter(|it| Some(it.id()) == self.preserved_in), store: self }
    }

    pub(crate) fn state(&self) -> StoreState {
        StoreState { generation: self.index.generation, is_preserved: self.is_preserved() }
    }
}

impl Editor<'_> {
    /// Creates or replaces a file with a copy of `bytes`.
    pub fn put(&mut self, name: &[u8], bytes: &[u8]) -> Result<(), Error> {
        self.write(name, bytes.len() as u64, Placement::default(), |_, chunks| {
            copy_chunks([bytes].into_iter(), chunks);
            Ok(())
        })
    }

    /// Creates or replaces a file of `size` bytes, which `fill` writes. `fill` may read the other
    /// files meanwhile. An old file of that name is removed only when the new one is complete.
    pub fn write<E: From<Error>>(
        &mut self,
        name: &[u8],
        size: u64,
        placement: Placement,
        fill: impl FnOnce(OtherFiles<'_>, ChunksMut<'_, '_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut draft = self.draft(name, size, placement)?;
        fill(OtherFiles { store: self.store, except: name }, &mut draft.chunks())?;
        Ok(self.finish(draft)?)
    }

    /// Begins to create or replace a file of `size` bytes, and allocates its memory.
    pub fn draft(&mut self, name: &[u8], size: u64, placement: Placement) -> Result<Draft, Error> {
        let layouts: &[Layout] = if placement.scatter {
            &[Layout::EvenPages, Layout::OddPages]
        } else {
            &[Layout::Dense]
        };
        // Even and odd pages together would be adjacent, so the whole file has to fit in one kind.
        for &layout in layouts {
            let mut transaction = self.begin_file(name)?;
            if size.div_ceil(PAGE_SIZE) <= self.store.index.memory.free_pages()
                && transaction.allocate(name, size, &[layout], placement.node).is_ok()
            {
                #[cfg(not(feature = "core-only"))]
                self.store.add_stamp(name, &mut transaction)?;
                return Ok(Draft { transaction, made_for: self.store.state() });
            }
        }
        Err(AllocError::OutOfMemory.into())
    }

    /// Makes `draft` a file of the store. That fails if the store has changed since it was begun.
    pub fn finish(&mut self, draft: Draft) -> Result<(), Error> {
        self.check_changeable()?;
        if draft.made_for != self.store.state() {
            return Err(Error::Outdated);
        }
        self.store.may_lie_in_scratch |= !self.store.is_preserved();
        self.commit(draft.transaction)
    }

    /// Begins to create or replace the file `name`. The caller has to add at least one record.
    pub(crate) fn begin_file(&mut self, name: &[u8]) -> Result<Transaction, Error> {
        self.check_changeable()?;
        if !(1..=MAX_NAME).contains(&name.len()) {
            return Err(Error::BadName(name.len()));
        }
        // Movable pages may come from scratch, where nothing can be preserved.
        let pool = if self.store.is_preserved() { Pool::Unmovable } else { self.store.pool };
        self.store.may_lie_in_scratch |= !self.store.is_preserved();
        let mut transaction = Transaction::for_file(&mut self.store.index, name, pool)?;
        transaction.files += 1;
        Ok(transaction)
    }

    /// Removes a file. This needs no free memory.
    pub fn remove(&mut self, name: &[u8]) -> Result<(), Error> {
        self.check_changeable()?;
        self.store.file(name).ok_or(Error::NotFound)?;
        #[cfg(not(feature = "core-only"))]
        self.store.retire_stamp(name);
        let transaction = Transaction::for_file(&mut self.store.index, name, Pool::Unmovable)?;
        self.commit(transaction)
    }

    /// Gives a file another name, and replaces any file that has that name. No content is copied.
    pub fn rename(&mut self, from: &[u8], to: &[u8]) -> Result<(), Error> {
        // The two names may lie far apart in the index, so a rename takes two transactions. The
        // first lists the folios under the new name too, and the second removes the old name.
        let mut transaction = self.begin_file(to)?;
        let file = self.store.file(from).ok_or(Error::NotFound)?;
        if from == to {
            return Ok(());
        }
        // If the second failed, two files would own the same folios. A removal can only fail on a
        // damaged leaf, so try now whether it can begin.
        Transaction::new(&self.store.index, file.start, file.end(), Pool::Unmovable)?;
        transaction.reuses_folios = true;
        for record in file.records().filter(|record| record.stamp() == 0) {
            transaction.push(Record { name: to, ..record })?;
        }
        #[cfg(not(feature = "core-only"))]
        self.store.add_stamp(to, &mut transaction)?;

        #[cfg(not(feature = "core-only"))]
        self.store.note_old_name(from);
        let outcome = self.commit(transaction);
        #[cfg(not(feature = "core-only"))]
        self.store.note_old_name(&[]);
        outcome.and_then(|()| self.remove_old_name(from))
    }

    /// Ends a rename: removes the records of `name`, whose folios belong to the new name.
    pub(crate) fn remove_old_name(&mut self, name: &[u8]) -> Result<(), Error> {
        let mut transaction = Transaction::for_file(&mut self.store.index, name, Pool::Unmovable)?;
        transaction.keeps_folios = true;
        self.commit(transaction)
    }

    fn check_changeable(&self) -> Result<(), Error> {
        if self.store.is_preserved() && self.outgoing.is_none() {
            return Err(Error::Preserved);
        }
        Ok(())
    }

    /// Commits `transaction` to the store, and to its handover if the store is preserved.
    pub(crate) fn commit(&mut self, transaction: Transaction) -> Result<(), Error> {
        let Some(outgoing) = &mut self.outgoing else {
            return Ok(transaction.commit(&mut self.store.index, None)?);
        };
        let outcome = self.store.publish_after(outgoing, |store, outgoing| {
            Ok(transaction.commit(&mut store.index, Some(outgoing))?)
        });
        outcome.map_err(|error| match error {
            baton_kho::Error::Alloc(error) => error.into(),
            _ => Error::NoSubtree,
        })
    }
}
