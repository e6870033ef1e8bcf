//! Changing the index so that the change happens whole or not at all.
//!
//! Every change replaces one run of records with another. It may need new leaves and folios, and
//! memory can run out halfway. So a [`Transaction`] prepares everything beside the index, and
//! commits only when nothing can fail any more.
//!
//! ```text
//! the index       | kept  old |--->| old |--->| old  rest |--->
//! a transaction   | kept  new |--->| new  rest |-------------->
//!                    `head`          a new leaf
//! ```
//!
//! `head` is a copy of the first leaf that changes, and holds new records as far as they fit. The
//! others go to newly allocated leaves, and the rest of the last old leaf follows them. If that
//! rest does not fit, it stays in its own leaf, whose new content is called `tail`. The commit
//! copies `head` and `tail` over their leaves, and frees the old leaves between them. So removing
//! records needs no free memory, and a full machine can always delete a file.

use core::{iter, mem};

use baton_kho::Outgoing;
use baton_mem::{AllocError, BlockSet, FolioSet, Layout, Memory, Node, PAGE_SIZE, Pool};

use crate::error::Error;
use crate::format::{LEAF_CAPACITY, Leaf, Record};
use crate::index::{Cursor, Index, new_generation, page_of};

/// A change to the index that is not visible yet. Dropping it frees what it has allocated.
///
/// The index must not change in any other way while the transaction exists.
pub(crate) struct Transaction {
    pub memory: &'static Memory,
    /// The pool from which new leaves and folios are taken.
    pool: Pool,
    /// The records from `start` to `end` are the ones that are replaced.
    start: Cursor,
    end: Cursor,
    head: Leaf,
    /// How many newly allocated leaves are chained behind `head`.
    new_leaves: u32,
    /// The address of the last of those leaves, or 0 if there are none.
    last_new_leaf: u64,
    new_records: usize,
    /// How many files the index has after the commit.
    pub files: u64,
    /// Whether the new records name folios that the index owns already, as in a rename.
    pub reuses_folios: bool,
    /// Whether the folios of the replaced records stay allocated, because other records name them.
    pub keeps_folios: bool,
}

impl Transaction {
    /// Begins a change that so far only removes the records from `start` to `end`.
    ///
    /// It refuses to touch a damaged leaf, because a new checksum would hide the damage.
    pub fn new(index: &Index, start: Cursor, end: Cursor, pool: Pool) -> Result<Self, Error> {
        for (addr, leaf) in index.chain(start.leaf) {
            if !leaf.is_intact() {
                return Err(Error::Damaged);
            }
            if addr == end.leaf {
                break;
            }
        }
        Ok(Self {
            memory: index.memory,
            pool,
            start,
            end,
            head: Leaf::with_records(&index.bytes_of(start.leaf)[..start.offset]),
            new_leaves: 0,
            last_new_leaf: 0,
            new_records: 0,
            files: index.files,
            reuses_folios: false,
            keeps_folios: false,
        })
    }

    /// Begins a change that so far only removes the file `name`, if there is such a file.
    pub fn for_file(index: &mut Index, name: &[u8], pool: Pool) -> Result<Self, Error> {
        let start = index.seek_and_add_shortcuts(name);
        let end = index.skip_while(start, |record| record.name == name);
        let mut transaction = Self::new(index, start, end, pool)?;
        transaction.files -= u64::from(start != end);
        Ok(transaction)
    }

    /// Allocates folios for `bytes` bytes of the file `name`, and adds records for them. Each
    /// record gets the first of `layouts` for which pages are free.
    pub fn allocate(
        &mut self,
        name: &[u8],
        mut bytes: u64,
        layouts: &[Layout],
        node: Option<Node>,
    ) -> Result<(), AllocError> {
        if bytes == 0 {
            return self.push(Record { name, folios: BlockSet::EMPTY, bytes, layout: layouts[0] });
        }
        while bytes > 0 {
            let pages = bytes.div_ceil(PAGE_SIZE);
            let alloc = |&layout| {
                Some((self.memory.alloc_set(pages, layout, self.pool, node).ok()?, layout))
            };
            let (owned, layout) = layouts.iter().find_map(alloc).ok_or(AllocError::OutOfMemory)?;
            let part = bytes.min(owned.set().pages() * PAGE_SIZE);
            self.push(Record { name, folios: owned.set(), bytes: part, layout })?;
            // The record owns the folios from here on.
            owned.into_raw();
            bytes -= part;
        }
        Ok(())
    }

    /// Adds a record. Unless `reuses_folios` is set, the record becomes the owner of its folios.
    pub fn push(&mut self, record: Record<'_>) -> Result<(), AllocError> {
        record.write_to(self.extend(record.size())?);
        self.new_records += 1;
        Ok(())
    }

    /// Allocates an empty leaf, to which all further records go, and returns its address.
    pub fn add_leaf(&mut self, node: Option<Node>) -> Result<u64, AllocError> {
        let addr =
            self.memory.alloc_set(1, Layout::Dense, self.pool, node)?.into_raw().hull().addr();
        self.last_leaf().close(addr);
        (self.new_leaves, self.last_new_leaf) = (self.new_leaves + 1, addr);
        self.last_leaf().used = 0.into();
        Ok(addr)
    }

    /// Whether the last leaf has room for `len` more bytes of records.
    fn fits(&mut self, len: usize) -> bool {
        // An empty index has no leaf that `head` could be copied to.
        (self.start.leaf != 0 || self.new_leaves > 0)
            && self.last_leaf().records().len() + len <= LEAF_CAPACITY
    }

    /// Returns room for `len` more bytes of records, in a new leaf if the last one is too full.
    fn extend(&mut self, len: usize) -> Result<&mut [u8], AllocError> {
        if !self.fits(len) {
            self.add_leaf(None)?;
        }
        Ok(self.last_leaf().extend(len))
    }

    fn last_leaf(&mut self) -> &mut Leaf {
        match self.last_new_leaf {
            0 => &mut self.head,
            // SAFETY: the transaction owns its new leaves, and is borrowed exclusively.
            addr => unsafe { &mut *self.memory.ptr(addr).cast() },
        }
    }

    /// The newly allocated leaves, each with its address.
    fn new_leaves(&self) -> impl Iterator<Item = (u64, &Leaf)> {
        let mut next = self.head.next();
        (0..self.new_leaves).map(move |_| {
            // SAFETY: the transaction owns its new leaves, and is borrowed.
            let leaf: &Leaf = unsafe { &*self.memory.ptr(next).cast() };
            (mem::replace(&mut next, leaf.next()), leaf)
        })
    }

    /// The records that have been added.
    pub fn new_records(&self) -> impl Iterator<Item = Record<'_>> {
        let in_new_leaves = self.new_leaves().flat_map(|(_, leaf)| leaf.records_from(0));
        self.head.records_from(self.start.offset).chain(in_new_leaves).take(self.new_records)
    }

    /// The blocks that the transaction owns, and that pass to the index when it commits.
    fn new_blocks(&self) -> impl Iterator<Item = BlockSet> {
        let owners = self.new_records().filter(|_| !self.reuses_folios);
        owners.map(|record| record.folios).chain(self.new_leaves().map(|(addr, _)| page_of(addr)))
    }

    /// The records that are replaced.
    pub fn old_records<'a>(&self, index: &'a Index) -> impl Iterator<Item = Record<'a>> + use<'a> {
        let (mut at, end, mut walk) = (self.start, self.end, index.walk(self.start));
        iter::from_fn(move || {
            // A transaction that ends at the start of a leaf only joins or moves leaves. Its
            // `start` is the same place, though it may be written as the end of the leaf before.
            let (record, after) = (at != end && end.offset > 0).then(|| walk.next())??;
            at = after;
            Some(record)
        })
    }

    /// Makes the change, and then joins any two neighbouring leaves that fit in one, so that the
    /// index stays half full on average. If the index is preserved, `outgoing` is its handover.
    pub fn commit(
        self,
        index: &mut Index,
        mut outgoing: Option<&mut Outgoing>,
    ) -> Result<(), AllocError> {
        // The leaves to look at are `head`, the new ones, `tail`, and a neighbour on each side.
        let (before, pairs) = (index.leaf_before(self.start.leaf), self.new_leaves + 3);
        self.apply(index, outgoing.as_deref_mut())?;
        let mut addr = before.unwrap_or(index.first);
        for _ in 0..pairs {
            let (start, end) = (index.end_of(addr), Cursor { leaf: index.next(addr), offset: 0 });
            if end.leaf != 0
                && start.offset + index.bytes_of(end.leaf).len() <= LEAF_CAPACITY
                && let Ok(join) = Self::new(index, start, end, Pool::Unmovable)
            {
                // A join allocates nothing, and so cannot fail.
                let _ = join.apply(index, outgoing.as_deref_mut());
            } else {
                addr = end.leaf;
            }
        }
        Ok(())
    }

    /// Makes the change without joining leaves. This is the only function that writes to a leaf
    /// of a store's index.
    pub fn apply(
        mut self,
        index: &mut Index,
        mut outgoing: Option<&mut Outgoing>,
    ) -> Result<(), AllocError> {
        let tail = self.append_rest(index)?;
        if let Some(outgoing) = &mut outgoing {
            for set in self.new_blocks() {
                outgoing.make_room(set)?;
            }
        }
        let head = (self.head.used != 0).then_some((self.start.leaf, &self.head));
        let copies = [head, tail.as_ref().map(|tail| (self.end.leaf, tail))];

        // Nothing fails from here on. Old blocks leave the handover before the leaves are
        // overwritten, and new blocks enter it afterwards. So wherever a crash stops this function,
        // the handover lists no block that the index does not. The old blocks can be freed this
        // early because freeing does not write to a page, and nothing is allocated in between.
        for record in self.old_records(index).filter(|_| !self.keeps_folios) {
            // SAFETY: the record owns the folios, and is removed below.
            unsafe { release(self.memory, record.folios, &mut outgoing) };
        }
        let mut addr = self.start.leaf;
        while let Some(next) = index.leaf(addr).map(Leaf::next) {
            if !copies.iter().flatten().any(|(kept, _)| *kept == addr) {
                index.shortcuts.retain(|shortcut| *shortcut != addr);
                index.leaves -= 1;
                // SAFETY: the index owns the leaf, which is unlinked below.
                unsafe { release(self.memory, page_of(addr), &mut outgoing) };
            }
            addr = if addr == self.end.leaf { 0 } else { next };
        }
        if head.is_none() {
            // `head` can only be empty if the change begins at the very start of the index.
            index.first = self.head.next();
        }
        (index.leaves, index.files) = (index.leaves + self.new_leaves, self.files);
        index.generation = new_generation();
        #[cfg(not(feature = "core-only"))]
        index.before_overwrite(copies);
        for (addr, copy) in copies.into_iter().flatten() {
            // SAFETY: the page is a leaf of the index, which is borrowed exclusively.
            unsafe { self.memory.ptr(addr).cast::<Leaf>().copy_from_nonoverlapping(copy, 1) };
        }
        #[cfg(not(feature = "core-only"))]
        index.after_overwrite();
        if let Some(outgoing) = outgoing {
            for set in self.new_blocks() {
                // SAFETY: the index owns the set, and unpreserves it before it frees it.
                // This fails only on a damaged tree, which the next seal reports.
                let _ = unsafe { outgoing.preserve_set(set) };
            }
        }
        // The new blocks belong to the index, so `drop` must not free them.
        mem::forget(self);
        Ok(())
    }

    /// Appends the records that follow `end` in its leaf, and links the last leaf to the rest of
    /// the chain. If those records stay in their own leaf, it returns that leaf's new content.
    fn append_rest(&mut self, index: &Index) -> Result<Option<Leaf>, AllocError> {
        let end = self.end;
        let (rest, next) = (&index.bytes_of(end.leaf)[end.offset..], index.next(end.leaf));
        if end.leaf == self.start.leaf || self.fits(rest.len()) {
            if !rest.is_empty() {
                self.extend(rest.len())?.copy_from_slice(rest);
            }
            self.last_leaf().close(next);
            return Ok(None);
        }
        let mut tail = Leaf::with_records(rest);
        tail.close(next);
        self.last_leaf().close(end.leaf);
        Ok(Some(tail))
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        for set in self.new_blocks() {
            // SAFETY: the transaction owns the set. A leaf is yielded only after it has been read.
            unsafe { release(self.memory, set, &mut None) };
        }
    }
}

/// Unpreserves `set` if there is an `outgoing`, and frees it.
///
/// # Safety
/// 1. The caller owns the blocks of `set`, and gives them up.
/// 2. If there is an `outgoing`, they are preserved in it.
unsafe fn release(memory: &'static Memory, set: BlockSet, outgoing: &mut Option<&mut Outgoing>) {
    if let Some(outgoing) = outgoing {
        // SAFETY: the caller has promised that the set is preserved there.
        unsafe { outgoing.unpreserve_set(set) };
    }
    // SAFETY: the caller has given the blocks up.
    drop(unsafe { FolioSet::from_raw(memory, set) });
}
