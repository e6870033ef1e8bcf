//! Writing and removing files. Each change is one [`Draft`], so it happens whole or not.

use baton_kho::Outgoing;
use baton_mem::{AllocError, Layout, Node, PAGE_SIZE, Pool};
use zerocopy::IntoBytes;

use crate::draft::Draft;
use crate::error::Error;
use crate::file::{File, content, copy_chunks};
use crate::format::{LEAF_CAPACITY, MAX_NAME, NAME, Record};
use crate::index::Cursor;
use crate::store::Store;

/// Where new content should go.
#[derive(Clone, Copy, Debug, Default)]
pub struct Placement {
    /// In single pages, no two adjacent.
    pub scatter: bool,
    /// On this node, as far as it has room.
    pub node: Option<Node>,
}

/// The space of a new file, in order, for its writer to fill.
pub type ChunksMut<'a, 'b> = &'a mut dyn Iterator<Item = &'b mut [u8]>;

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

/// Changes a store together with the handover that it is preserved in, if any. The work does not
/// depend on how many other files there are.
pub struct Editor<'a> {
    pub(crate) store: &'a mut Store,
    outgoing: Option<&'a mut Outgoing>,
}

impl Store {
    /// An editor. If the store is preserved, it needs that `outgoing` handover.
    pub fn edit<'a>(&'a mut self, outgoing: Option<&'a mut Outgoing>) -> Editor<'a> {
        let id = self.preserved.as_ref().map(|preserved| preserved.outgoing);
        Editor { store: self, outgoing: outgoing.filter(|outgoing| Some(outgoing.id()) == id) }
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

    /// Creates or replaces a file of `size` bytes, which `fill` writes. It may read other files
    /// meanwhile. An old file of that name goes only when the new one is whole.
    pub fn write<E: From<Error>>(
        &mut self,
        name: &[u8],
        size: u64,
        placement: Placement,
        fill: impl FnOnce(OtherFiles<'_>, ChunksMut<'_, '_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (draft, files) = self.draft_file(name, size, placement)?;
        let chunks = content(self.store.index.memory, draft.records());
        // SAFETY: the draft owns these folios, and `fill` cannot reach them through the store.
        let mut chunks = chunks.map(|chunk| unsafe { &mut *chunk });
        fill(OtherFiles { store: self.store, except: name }, &mut chunks)?;
        drop(chunks);
        Ok(self.commit(draft, files)?)
    }

    /// A draft with room for the file, and how many files there will be.
    fn draft_file(
        &mut self,
        name: &[u8],
        size: u64,
        placement: Placement,
    ) -> Result<(Draft, u64), Error> {
        self.check_changeable()?;
        let (start, end) = self.store.place_of(name)?;
        let (pool, index) = (self.pool(), &self.store.index);
        let layouts: &[Layout] = if placement.scatter {
            &[Layout::EvenPages, Layout::OddPages]
        } else {
            &[Layout::Dense]
        };
        if size.div_ceil(PAGE_SIZE) <= index.memory.free_pages() {
            // Even and odd pages together would be adjacent, so each layout gets a draft of its own.
            for &layout in layouts {
                let mut draft = Draft::new(index, start, end, pool)?;
                if draft.add(name, size, &[layout], placement.node).is_ok() {
                    return Ok((draft, index.files + u64::from(start == end)));
                }
            }
        }
        Err(AllocError::OutOfMemory.into())
    }

    /// Removes a file. It needs no free memory.
    pub fn remove(&mut self, name: &[u8]) -> Result<(), Error> {
        self.check_changeable()?;
        self.store.index.mark_way_to(name);
        let file = self.store.file(name).ok_or(Error::NotFound)?;
        let draft = Draft::new(&self.store.index, file.start, file.end(), Pool::Unmovable)?;
        self.commit(draft, self.store.file_count() - 1)
    }

    /// Gives a file another name, in place of any file that has that. No content is copied.
    pub fn rename(&mut self, from: &[u8], to: &[u8]) -> Result<(), Error> {
        self.check_changeable()?;
        let (start, end) = self.store.place_of(to)?;
        let file = self.store.file(from).ok_or(Error::NotFound)?;
        if from == to {
            return Ok(());
        }
        // The second step must not fail.
        Draft::new(&self.store.index, file.start, file.end(), Pool::Unmovable)?;
        let mut draft = Draft::new(&self.store.index, start, end, self.pool())?;
        draft.shares_new = true;
        for record in file.records() {
            draft.push(Record { name: to, ..record })?;
        }

        #[cfg(feature = "extras")]
        self.store.note_old_name(from);
        let outcome = self.commit(draft, self.store.file_count() + u64::from(start == end));
        #[cfg(feature = "extras")]
        self.store.note_old_name(&[]);
        outcome.and_then(|()| self.drop_old_name(from))
    }

    /// The second step of a rename.
    pub(crate) fn drop_old_name(&mut self, name: &[u8]) -> Result<(), Error> {
        let (start, end) = self.store.place_of(name)?;
        let mut draft = Draft::new(&self.store.index, start, end, Pool::Unmovable)?;
        draft.shares_replaced = true;
        self.commit(draft, self.store.file_count() - 1)
    }

    fn pool(&self) -> Pool {
        if self.store.is_preserved() { Pool::Unmovable } else { self.store.pool }
    }

    fn check_changeable(&self) -> Result<(), Error> {
        if self.store.is_preserved() && self.outgoing.is_none() {
            Err(Error::Preserved)
        } else {
            Ok(())
        }
    }

    fn commit(&mut self, draft: Draft, files: u64) -> Result<(), Error> {
        match self.outgoing.as_deref_mut() {
            Some(outgoing) => {
                outgoing.attempt(|outgoing| self.store.commit_preserved(draft, files, outgoing))
            }
            None => Ok(self.store.commit(draft, files, None)?),
        }
    }
}

impl Store {
    /// Where the records of the file `name` start and end, or would. Every write begins with this.
    pub(crate) fn place_of(&mut self, name: &[u8]) -> Result<(Cursor, Cursor), Error> {
        if !(1..=MAX_NAME).contains(&name.len()) {
            return Err(Error::BadName(name.len()));
        }
        self.may_lie_in_scratch |= !self.is_preserved();
        self.index.mark_way_to(name);
        let start = self.index.seek(name);
        Ok((start, self.index.skip_while(start, |record| record.name == name)))
    }

    fn commit_preserved(
        &mut self,
        draft: Draft,
        files: u64,
        outgoing: &mut Outgoing,
    ) -> Result<(), Error> {
        let published = self.preserved.as_mut().and_then(|preserved| preserved.header.take());
        let published =
            published.map_or_else(|| outgoing.publish(NAME, self.index.header().as_bytes()), Ok);
        let mut published = published.map_err(|error| match error {
            baton_kho::Error::Alloc(error) => error.into(),
            _ => Error::NoSubtree,
        })?;
        let outcome = self.commit(draft, files, Some(outgoing));
        if self.file_count() == 0 {
            outgoing.withdraw(published);
        } else if let Some(preserved) = &mut self.preserved {
            if outcome.is_ok() {
                // It fails only if somebody else has removed the subtree.
                let _ = outgoing.rewrite(&mut published, self.index.header().as_bytes());
            }
            preserved.header = Some(published);
        }
        Ok(outcome?)
    }

    /// Commits `draft`, and then joins leaves so that no two neighbours would fit in one.
    pub(crate) fn commit(
        &mut self,
        draft: Draft,
        files: u64,
        mut outgoing: Option<&mut Outgoing>,
    ) -> Result<(), AllocError> {
        let [first, last] = draft.commit(&mut self.index, files, outgoing.as_deref_mut())?;
        self.join_with_next(last, outgoing.as_deref_mut());
        if let Some(before) = self.index.leaf_before(first) {
            self.join_with_next(before, outgoing);
        }
        Ok(())
    }

    fn join_with_next(&mut self, addr: u64, outgoing: Option<&mut Outgoing>) {
        let mut chain = self.index.chain(addr);
        let Some(((_, leaf), (next, next_leaf))) = chain.next().zip(chain.next()) else { return };
        drop(chain);
        let (start, end) =
            (Cursor { leaf: addr, offset: leaf.used() }, Cursor { leaf: next, offset: 0 });
        if leaf.used() + next_leaf.used() <= LEAF_CAPACITY
            && let Ok(draft) = Draft::new(&self.index, start, end, Pool::Unmovable)
        {
            let files = self.file_count();
            // It allocates nothing, and so cannot fail.
            let _ = draft.commit(&mut self.index, files, outgoing);
        }
    }
}
