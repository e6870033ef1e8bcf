//! Making a file of pages that already hold its content.
//!
//! Files that come back from Linux lie in preserved pages, but Linux describes them in a format of
//! its own. The store takes such pages over where they lie, and only writes records for them.

use baton_mem::{Block, BlockSet, FolioSet, Layout, Order, PAGE_SIZE, Pages};

use crate::error::Error;
use crate::format::{LEAF_CAPACITY, MAX_NAME, Record};
use crate::store::Store;
use crate::transaction::Transaction;

impl Store {
    /// An upper bound on the pages that the index takes for `bytes` bytes of records, which is the
    /// sum of [`Self::index_bytes`] over the files.
    pub fn pages_for_index(bytes: u64) -> u64 {
        // Any two neighbouring leaves hold more than fits in one, or they would have been joined.
        // The four extra pages cover the moment in a commit before that has happened.
        (2 * bytes).div_ceil(LEAF_CAPACITY as u64 - Self::index_bytes(MAX_NAME, 1)) + 4
    }

    /// The most bytes of index that a file takes whose pages form this many `runs`. In a run, each
    /// page lies above the one before it, and in the same aligned group of 64.
    pub fn index_bytes(name_len: usize, runs: u64) -> u64 {
        Record::size_with(name_len) as u64 * runs.max(1)
    }

    /// Creates or replaces a file of `size` bytes that lie in `pieces`, without copying them. The
    /// store must not be preserved. Pages beyond the size are freed, and if the call fails, so are
    /// all that it has taken from `pieces`.
    pub fn adopt(
        &mut self,
        name: &[u8],
        size: u64,
        pieces: &mut dyn Iterator<Item = Pages>,
    ) -> Result<(), Error> {
        let transaction = self.edit(None).begin_file(name)?;
        let mut builder = Builder { transaction, name, left: size, pending: None };
        let (memory, mut wanted) = (self.index.memory, size.div_ceil(PAGE_SIZE));
        let mut run: Option<Pages> = None;
        for piece in pieces.filter(|piece| core::ptr::eq(piece.memory(), memory)) {
            let (piece, _) = piece.split_at(wanted);
            wanted -= piece.span().pages();
            run = Some(match run {
                Some(run) => {
                    run.join(piece).or_else(|(run, piece)| builder.add(run).map(|()| piece))?
                }
                None => piece,
            });
        }
        run.map_or(Ok(()), |run| builder.add(run))?;
        if wanted > 0 {
            return Err(baton_mem::AllocError::BadSize.into());
        }
        self.edit(None).commit(builder.finish()?)
    }
}

/// Puts runs of pages into as few records as it can.
struct Builder<'a> {
    transaction: Transaction,
    name: &'a [u8],
    /// How many bytes of the file are not in a record yet.
    left: u64,
    /// The folios of the next record, which may still grow.
    pending: Option<FolioSet>,
}

impl Builder<'_> {
    /// Appends the contiguous pages of `run` to the file.
    fn add(&mut self, mut run: Pages) -> Result<(), Error> {
        let memory = run.memory();
        while let Some(set) = memory.ram().blocks(run.span()).next().and_then(first_set) {
            let front;
            (front, run) = run.split_at(set.pages());
            front.into_raw();
            let joined = self.pending.as_ref().and_then(|pending| pending.set().joined_with(set));
            let before = self.pending.take();
            let complete =
                if joined.is_some() { before.map(FolioSet::into_raw).and(None) } else { before };
            // SAFETY: these pages are exactly those whose handles were given up above.
            self.pending = Some(unsafe { FolioSet::from_raw(memory, joined.unwrap_or(set)) });
            complete.map_or(Ok(()), |folios| self.push(folios))?;
        }
        Ok(())
    }

    /// Writes the record for `folios`.
    fn push(&mut self, folios: FolioSet) -> Result<(), Error> {
        let bytes = self.left.min(folios.set().pages() * PAGE_SIZE);
        self.left -= bytes;
        let (name, layout) = (self.name, Layout::Dense);
        self.transaction.push(Record { name, folios: folios.set(), bytes, layout })?;
        // The record owns the folios from here on.
        folios.into_raw();
        Ok(())
    }

    /// Writes the last record. An empty file needs one too.
    fn finish(mut self) -> Result<Transaction, Error> {
        match self.pending.take() {
            Some(folios) => self.push(folios)?,
            None => self.transaction.allocate(self.name, 0, &[Layout::Dense], None)?,
        }
        Ok(self.transaction)
    }
}

/// The set by which a record names the start of `block`. The folios of a record all have one order,
/// so a small block is named as single pages, which lets it share a record with its neighbours.
fn first_set(block: Block) -> Option<BlockSet> {
    if block.order().pages() < 64 {
        BlockSet::touching(block.span(), Order::PAGE).next()
    } else {
        Some(Block::around(block.frame(), block.order().min(Order::MAX_ALLOC)).into())
    }
}
