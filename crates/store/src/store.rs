//! Writing, removing and moving files. The store owns every folio that a record names.

use baton_kho::Published;
use baton_mem::{
    AllocError, BlockSet, FolioSet, Layout, Memory, Mover, Node, PAGE_SIZE, Pool, Span,
};

use crate::file::{File, content};
use crate::format::{MAX_NAME, Record};
use crate::index::{Cursor, Index};

/// Why a change was refused. The files are as they were.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No file has that name.
    #[error("no such file")]
    NotFound,
    /// The name is empty or too long.
    #[error("a file name has 1 to {MAX_NAME} bytes, not {0}")]
    BadName(usize),
    /// There is no room for the content.
    #[error(transparent)]
    Alloc(#[from] AllocError),
    /// The store has to be unpreserved first.
    #[error("the store is preserved")]
    Preserved,
}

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

/// A set of files.
pub struct Store {
    pub(crate) memory: &'static Memory,
    pub(crate) index: Index,
    pub(crate) files: u64,
    pub(crate) state: State,
    pool: Pool,
}

pub(crate) enum State {
    Changeable,
    /// An empty store publishes nothing.
    Preserved(Option<Published>),
}

/// Some records of one file, and what is to take their place.
#[derive(Clone, Copy)]
struct Splice<'a> {
    name: &'a [u8],
    /// The file's records before them.
    keep: usize,
    /// How many they are.
    replace: usize,
    bytes: u64,
    layout: Layout,
    pool: Pool,
    node: Option<Node>,
}

impl Store {
    /// A store with no files.
    pub fn new(memory: &'static Memory) -> Self {
        Self {
            memory,
            index: Index::default(),
            files: 0,
            state: State::Changeable,
            pool: Pool::Movable,
        }
    }

    /// Chooses the memory for new content. Once a successor is loaded, unmovable memory saves a
    /// move during the handover.
    pub fn set_pool(&mut self, pool: Pool) {
        self.pool = pool;
    }

    /// The number of files.
    pub fn file_count(&self) -> u64 {
        self.files
    }

    /// The number of pages that the index takes.
    pub fn index_pages(&self) -> u64 {
        self.index.leaves.len() as u64
    }

    /// The file called `name`.
    pub fn file(&self, name: &[u8]) -> Option<File<'_>> {
        self.file_at(self.index.seek(name)).filter(|file| file.name == name)
    }

    /// All files, sorted by name.
    pub fn files(&self) -> impl Iterator<Item = File<'_>> {
        let first = self.file_at(Cursor::default());
        core::iter::successors(first, |file| {
            self.file_at(self.index.skip(file.start, file.records().count()))
        })
    }

    fn file_at(&self, start: Cursor) -> Option<File<'_>> {
        Some(File {
            memory: self.memory,
            index: &self.index,
            name: self.index.get(start)?.name,
            start,
        })
    }

    /// Every block that the store owns: the content, then the index.
    pub fn blocks(&self) -> impl Iterator<Item = BlockSet> + '_ {
        let content = self.index.records(Cursor::default()).map(|record| record.folios);
        content.chain(self.index.leaves.iter().map(|leaf| leaf.block().into()))
    }

    /// Creates or replaces a file with a copy of `bytes`.
    pub fn put(&mut self, name: &[u8], bytes: &[u8]) -> Result<(), Error> {
        self.write(name, bytes.len() as u64, Placement::default(), |_, chunks| {
            copy_chunks([bytes].into_iter(), chunks);
            Ok(())
        })
    }

    /// Creates or replaces the file `to` with a copy of `from`.
    pub fn copy(&mut self, from: &[u8], to: &[u8]) -> Result<(), Error> {
        let size = self.file(from).ok_or(Error::NotFound)?.size();
        if from == to {
            return Ok(());
        }
        self.write(to, size, Placement::default(), |others, chunks| {
            copy_chunks(others.file(from).ok_or(Error::NotFound)?.chunks(), chunks);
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
        self.check_changeable()?;
        if !(1..=MAX_NAME).contains(&name.len()) {
            return Err(Error::BadName(name.len()).into());
        }
        let replace = self.file(name).map_or(0, |file| file.records().count());
        let layouts: &[Layout] = if placement.scatter {
            &[Layout::EvenPages, Layout::OddPages]
        } else {
            &[Layout::Dense]
        };
        let splice = Splice {
            name,
            keep: 0,
            replace,
            bytes: size,
            layout: layouts[0],
            pool: self.pool,
            node: placement.node,
        };
        let added = self.add_records_somehow(splice, layouts).map_err(Error::from)?;
        self.finish(splice, added, |store, chunks| {
            fill(OtherFiles { store, except: name }, chunks)
        })?;
        self.files += u64::from(replace == 0);
        Ok(())
    }

    /// Removes a file. It needs no free memory.
    pub fn remove(&mut self, name: &[u8]) -> Result<(), Error> {
        self.check_changeable()?;
        let file = self.file(name).ok_or(Error::NotFound)?;
        self.free_records(file.start, file.records().count());
        self.files -= 1;
        Ok(())
    }

    fn check_changeable(&self) -> Result<(), Error> {
        if self.is_preserved() { Err(Error::Preserved) } else { Ok(()) }
    }

    /// Whether the store is part of an outgoing handover, and so cannot change.
    pub fn is_preserved(&self) -> bool {
        matches!(self.state, State::Preserved(_))
    }

    fn place(&self, name: &[u8], ordinal: usize) -> Cursor {
        self.index.skip(self.index.seek(name), ordinal)
    }

    /// Adds the new records after the old ones, in the first layout that has room, and counts them.
    fn add_records_somehow(
        &mut self,
        splice: Splice<'_>,
        layouts: &[Layout],
    ) -> Result<usize, AllocError> {
        if splice.bytes.div_ceil(PAGE_SIZE) <= self.memory.free_pages() {
            for &layout in layouts {
                let mut added = 0;
                if self.add_records(Splice { layout, ..splice }, &mut added).is_ok() {
                    return Ok(added);
                }
                self.free_records(self.place(splice.name, splice.keep + splice.replace), added);
            }
        }
        Err(AllocError::OutOfMemory)
    }

    fn add_records(&mut self, splice: Splice<'_>, added: &mut usize) -> Result<(), AllocError> {
        let Splice { name, layout, pool, node, bytes: mut left, .. } = splice;
        let mut at = self.place(name, splice.keep + splice.replace);
        while left > 0 || *added == 0 {
            let pages = left.div_ceil(PAGE_SIZE);
            let owned = (pages > 0)
                .then(|| self.memory.alloc_set(pages, layout, pool, node))
                .transpose()?;
            let folios = owned.as_ref().map_or(BlockSet::EMPTY, FolioSet::set);
            let bytes = left.min(folios.pages() * PAGE_SIZE);
            at =
                self.index.insert(at, Record { name, folios, bytes, layout }, self.memory, pool)?;
            // The record is the owner now.
            core::mem::forget(owned);
            left -= bytes;
            *added += 1;
        }
        Ok(())
    }

    /// Fills the new records, then drops the old ones. If filling fails it drops the new ones.
    fn finish<E>(
        &mut self,
        splice: Splice<'_>,
        added: usize,
        fill: impl FnOnce(&Self, ChunksMut<'_, '_>) -> Result<(), E>,
    ) -> Result<Cursor, E> {
        let old = self.place(splice.name, splice.keep);
        let new = self.index.skip(old, splice.replace);
        let chunks = content(self.memory, self.index.records(new).take(added));
        // SAFETY: these folios are new, and no caller lets `fill` reach them through the store.
        let filled = fill(self, &mut chunks.map(|chunk| unsafe { &mut *chunk }));
        match filled {
            Ok(()) => Ok(self.free_records(old, splice.replace)),
            Err(error) => {
                self.free_records(new, added);
                Err(error)
            }
        }
    }

    fn free_records(&mut self, mut at: Cursor, count: usize) -> Cursor {
        for _ in 0..count {
            let Some(record) = self.index.get(at) else { break };
            // SAFETY: the record was the owner, and is removed next.
            drop(unsafe { FolioSet::from_raw(self.memory, record.folios) });
            at = self.index.remove(at);
        }
        at
    }

    /// Gives the record at `at` new folios in unmovable memory, and returns their place.
    fn migrate(&mut self, at: Cursor) -> Result<Cursor, AllocError> {
        let Some(record) = self.index.get(at) else { return Ok(at) };
        let (name, old) = (record.name.to_vec(), Record { name: &[], ..record });
        let keep = self
            .index
            .records(self.index.seek(&name))
            .take_while(|earlier| earlier.folios != old.folios)
            .count();
        let node = self.memory.ram().node_of(old.folios.hull());
        let splice = Splice {
            name: &name,
            keep,
            replace: 1,
            bytes: old.bytes,
            layout: old.layout,
            pool: Pool::Unmovable,
            node,
        };
        let added = self.add_records_somehow(splice, &[old.layout, Layout::Dense])?;
        self.finish(splice, added, |store, chunks| {
            // SAFETY: the old record still owns its folios, and nothing writes to them.
            copy_chunks(
                content(store.memory, [old].into_iter()).map(|chunk| unsafe { &*chunk }),
                chunks,
            );
            Ok(())
        })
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

impl Mover for Store {
    fn evacuate(&mut self, span: Span) -> Result<(), AllocError> {
        let scratch = self.memory.scratch();
        let in_the_way = |(_, record): &(Cursor, Record<'_>)| {
            record.folios.spans().any(|own| own.overlap(span).is_some() && scratch.overlaps(own))
        };
        let mut from = Cursor::default();
        while let Some(at) = { self.index.walk(from).find(in_the_way).map(|(at, _)| at) } {
            from = self.migrate(at)?;
        }
        let mut leaves =
            self.index.leaves.iter_mut().filter(|leaf| span.contains(leaf.block().span()));
        leaves.try_for_each(|leaf| leaf.evacuate())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if self.is_preserved() {
            core::mem::take(&mut self.index.leaves).leak();
        }
        for record in self.index.records(Cursor::default()) {
            // SAFETY: the record is the owner, and is going away.
            drop(unsafe { FolioSet::from_raw(self.memory, record.folios) });
        }
    }
}

fn copy_chunks<'a>(mut from: impl Iterator<Item = &'a [u8]>, to: ChunksMut<'_, '_>) {
    let mut source: &[u8] = &[];
    for mut target in to {
        while !target.is_empty() {
            if source.is_empty() {
                let Some(next) = from.next() else { return };
                source = next;
            }
            let (now, later) = target.split_at_mut(source.len().min(target.len()));
            now.copy_from_slice(&source[..now.len()]);
            (source, target) = (&source[now.len()..], later);
        }
    }
}
