//! Describing the store to Linux, as the session [`SESSION`].
//!
//! Linux cannot find the files through the store's own index. This module writes the lists and
//! tables that Linux expects (see [`abi`](crate::abi)), and the memfd that lists the files' names.

use alloc::vec::Vec;

use baton_kho::abi::{CHUNK_BLOCKS, VMALLOC_ORDINARY, VmallocChunk};
use baton_kho::{Error, Outgoing, Preserved, Published};
use baton_mem::{BlockSet, Folio, Frame, PAGE_SIZE, Span};
use baton_store::Store;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use crate::abi::{
    BLOCK_FILES, FileBlock, FileEntry, FolioEntry, MEMFD_VERSION, MemfdRecord, NAME, Root,
    SessionBlock, SessionEntry, VERSION, padded,
};
use crate::{INDEX_TOKEN, SESSION};

/// The subtree `LUO` in an outgoing handover. Dropping this handle leaves the subtree there.
pub struct Export {
    root: Published,
    /// All pages of the subtree, except for the root and the content of the store's files.
    pages: Vec<Preserved<Folio>>,
}

impl Export {
    /// How many pages an export of `store` allocates.
    pub fn pages_for(store: &Store) -> u64 {
        // A file takes a record, the pages of its table, and the chunks that list those pages.
        let describing = |size: u64| {
            let table = size.div_ceil(PAGE_SIZE).div_ceil(FolioEntry::PER_PAGE);
            1 + table + table.div_ceil(CHUNK_BLOCKS as u64)
        };
        let (index, blocks) =
            (index_size(store), (store.file_count() + 1).div_ceil(BLOCK_FILES as u64));
        let files: u64 = store.files().map(|file| describing(file.size())).sum();
        // The first two pages are the root and the block of sessions.
        2 + blocks + index.div_ceil(PAGE_SIZE) + describing(index) + files
    }

    /// Preserves the content of `store` in `outgoing`, and describes it there. If other sessions
    /// are relayed, `relayed` is their root, and they are linked behind Baton's session. A failure
    /// leaves the store unpreserved.
    pub fn new(
        store: &mut Store,
        outgoing: &mut Outgoing,
        relayed: Option<Root>,
    ) -> Result<Self, Error> {
        let mut pages = Vec::new();
        pages.try_reserve_exact(Self::pages_for(store) as usize)?;
        let mut root = relayed.unwrap_or(Root {
            version: padded(VERSION),
            updates: 1.into(),
            ..Root::new_zeroed()
        });
        outgoing.attempt(|outgoing| {
            // The name is taken first, so that no file has moved if KHO refuses it.
            let mut export = Self { root: outgoing.publish(NAME, root.as_bytes())?, pages };
            let mut describe = || {
                store.preserve_content(outgoing)?;
                let mut writer = Writer { outgoing, pages: &mut export.pages };
                root.sessions = writer.session(store, root.sessions)?;
                outgoing.rewrite(&mut export.root, root.as_bytes())
            };
            match describe() {
                Ok(()) => Ok(export),
                Err(error) => {
                    export.withdraw(store, outgoing);
                    Err(error)
                }
            }
        })
    }

    /// Undoes [`Self::new`].
    pub fn withdraw(self, store: &mut Store, outgoing: &mut Outgoing) {
        for page in self.pages {
            outgoing.unpreserve_free(page);
        }
        store.unpreserve(outgoing);
        outgoing.withdraw(self.root);
    }
}

/// The length in bytes of the index, in which each name is followed by a zero byte.
fn index_size(store: &Store) -> u64 {
    store.files().map(|file| file.name().len() as u64 + 1).sum()
}

/// Allocates, preserves and fills the pages of an export.
struct Writer<'a> {
    outgoing: &'a mut Outgoing,
    pages: &'a mut Vec<Preserved<Folio>>,
}

/// One of the writer's pages.
#[derive(Clone, Copy)]
struct Page {
    /// The page's position in the writer's `pages`.
    number: usize,
    frame: Frame,
}

impl Page {
    fn addr(self) -> U64 {
        self.frame.addr().into()
    }
}

impl Writer<'_> {
    fn new_page(&mut self) -> Result<Page, Error> {
        let page = self.outgoing.alloc_preserve(PAGE_SIZE)?;
        let (number, frame) = (self.pages.len(), page.get().frame());
        self.pages.push(page);
        Ok(Page { number, frame })
    }

    /// Returns the page of a linked list that takes the entry with this `number`. If `last`, the
    /// list's last page, is full, a new page is appended. `first` is the link to the whole list.
    fn page_of_list(
        &mut self,
        number: usize,
        per_page: usize,
        first: &mut U64,
        last: &mut Option<Page>,
    ) -> Result<Page, Error> {
        if let Some(page) = last.filter(|_| !number.is_multiple_of(per_page)) {
            return Ok(page);
        }
        let page = self.new_page()?;
        // Both a `FileBlock` and a `VmallocChunk` begin with the address of the next one.
        *last.replace(page).map_or(first, |full| self.at(full)) = page.addr();
        Ok(page)
    }

    /// The start of `page`, as a `T`.
    fn at<T: FromBytes + IntoBytes + KnownLayout + Immutable>(&mut self, page: Page) -> &mut T {
        T::mut_from_prefix(&mut self.pages[page.number]).expect("each layout fits in a page").0
    }

    /// Writes Baton's session in a block that links to `next`, and returns the block's address.
    fn session(&mut self, store: &Store, next: U64) -> Result<U64, Error> {
        let mut entry = SessionEntry { name: padded(SESSION), ..SessionEntry::new_zeroed() };
        let mut block = None;
        let index = self.index(store)?;
        self.list(index, &mut entry, &mut block)?;
        for file in store.files() {
            let record = self.memfd(
                file.size(),
                &mut file.folios().flat_map(BlockSet::spans).flat_map(Span::frames),
            )?;
            self.list(record, &mut entry, &mut block)?;
        }
        let page = self.new_page()?;
        let block: &mut SessionBlock = self.at(page);
        (block.next, block.count, block.entries[0]) = (next, 1.into(), entry);
        Ok(page.addr())
    }

    /// Adds the memfd whose record is at `record` to `session`, under the next token. `last` is the
    /// last block of the session's files.
    fn list(
        &mut self,
        record: U64,
        session: &mut SessionEntry,
        last: &mut Option<Page>,
    ) -> Result<(), Error> {
        let number = session.count.get() as usize;
        let page = self.page_of_list(number, BLOCK_FILES, &mut session.files, last)?;
        let block: &mut FileBlock = self.at(page);
        let token = (INDEX_TOKEN + number as u64).into();
        block.entries[number % BLOCK_FILES] =
            FileEntry { kind: padded(MEMFD_VERSION), record, token };
        block.count += 1;
        session.count += 1;
        Ok(())
    }

    /// Writes the index, and returns the address of its record.
    fn index(&mut self, store: &Store) -> Result<U64, Error> {
        let (size, mut frames) = (index_size(store), Vec::new());
        frames.try_reserve_exact(size.div_ceil(PAGE_SIZE) as usize)?;
        let mut bytes = store.files().flat_map(|file| file.name().iter().copied().chain([0]));
        for _ in 0..size.div_ceil(PAGE_SIZE) {
            let page = self.new_page()?;
            for (slot, byte) in self.pages[page.number].iter_mut().zip(&mut bytes) {
                *slot = byte;
            }
            frames.push(page.frame);
        }
        self.memfd(size, &mut frames.into_iter())
    }

    /// Writes the table and the record of a file, and returns the record's address. Each entry of
    /// the table is a single page, because a Linux without huge pages mishandles larger folios.
    fn memfd(&mut self, size: u64, frames: &mut dyn Iterator<Item = Frame>) -> Result<U64, Error> {
        const PER_PAGE: usize = FolioEntry::PER_PAGE as usize;
        let mut record = MemfdRecord { size: size.into(), ..MemfdRecord::new_zeroed() };
        let (mut frames, mut last_chunk) = (frames.peekable(), None);
        while frames.peek().is_some() {
            let page = self.new_page()?;
            for (slot, frame) in self.at::<[FolioEntry; PER_PAGE]>(page).iter_mut().zip(&mut frames)
            {
                let frame = frame.number() | FolioEntry::DIRTY | FolioEntry::UP_TO_DATE;
                *slot = FolioEntry { frame: frame.into(), offset: record.folios };
                record.folios += 1;
            }
            // The table is a vmalloc area, so each of its pages is listed in a chunk.
            let area = &mut record.table;
            let number = area.total_pages.get() as usize;
            let chunk =
                self.page_of_list(number, CHUNK_BLOCKS, &mut area.first, &mut last_chunk)?;
            self.at::<VmallocChunk>(chunk).blocks[number % CHUNK_BLOCKS] = page.addr();
            area.total_pages += 1;
            area.flags = VMALLOC_ORDINARY.into();
        }
        let page = self.new_page()?;
        *self.at(page) = record;
        Ok(page.addr())
    }
}
