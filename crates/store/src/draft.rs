//! Replacing a run of records: all that can fail is done aside, and then one step commits.
//!
//! ```text
//! before    | kept  old |--->| old |--->| old  rest |--->
//! draft     | kept  new |--->| new  rest |-------------->
//!              `head`         a fresh leaf
//! ```
//!
//! `head` is a copy of the first leaf that changes. If the rest does not fit behind the new
//! records it stays in its own leaf, of which `tail` is a copy. So a commit overwrites at most two
//! leaves, and removing records needs no memory.

use core::{iter, mem, ptr};

use baton_kho::Outgoing;
use baton_mem::{AllocError, BlockSet, FolioSet, Layout, Memory, Node, PAGE_SIZE, Pool};
use zerocopy::FromZeros;

use crate::error::Error;
use crate::format::{LEAF_CAPACITY, Leaf, Overwrite, Record};
use crate::index::{Cursor, Index, leaf_at, page_of};

/// A change to the index that is not visible yet. Dropping it frees what it has allocated.
pub(crate) struct Draft {
    memory: &'static Memory,
    pool: Pool,
    start: Cursor,
    end: Cursor,
    head: Leaf,
    /// The fresh leaves, which follow `head` by their `next`: how many, and the last one.
    fresh: u32,
    last_fresh: u64,
    /// How many new records there are.
    added: usize,
    /// In a rename, the new records or the replaced ones name folios that other records own.
    pub shares_new: bool,
    pub shares_replaced: bool,
}

impl Draft {
    /// A change that so far only removes the records from `start` to `end`. It refuses leaves that
    /// are damaged, which new checksums would vouch for.
    pub fn new(index: &Index, start: Cursor, end: Cursor, pool: Pool) -> Result<Self, Error> {
        for (addr, leaf) in index.chain(start.leaf) {
            if !leaf.is_intact() {
                return Err(Error::Damaged);
            }
            if addr == end.leaf {
                break;
            }
        }
        let mut head = Leaf::new_zeroed();
        if let Some((leaf, room)) = index.leaf(start.leaf).zip(head.extend(start.offset)) {
            room.copy_from_slice(&leaf.records()[..start.offset]);
        }
        Ok(Self {
            memory: index.memory,
            pool,
            start,
            end,
            head,
            fresh: 0,
            last_fresh: 0,
            added: 0,
            shares_new: false,
            shares_replaced: false,
        })
    }

    /// Adds records with room for `bytes` bytes, each in the first of `layouts` that has pages.
    pub fn add(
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
            let alloc = |layout: &Layout| {
                let owned =
                    self.memory.alloc_set(bytes.div_ceil(PAGE_SIZE), *layout, self.pool, node);
                Some((owned.ok()?, *layout))
            };
            let (owned, layout) = layouts.iter().find_map(alloc).ok_or(AllocError::OutOfMemory)?;
            let part = bytes.min(owned.set().pages() * PAGE_SIZE);
            self.add_folios(name, owned, part, layout)?;
            bytes -= part;
        }
        Ok(())
    }

    /// Adds a record, which becomes the owner of `folios`.
    pub fn add_folios(
        &mut self,
        name: &[u8],
        folios: FolioSet,
        bytes: u64,
        layout: Layout,
    ) -> Result<(), AllocError> {
        self.push(Record { name, folios: folios.set(), bytes, layout })?;
        folios.into_raw();
        Ok(())
    }

    /// Adds a record. Unless the draft `shares_new`, that becomes the owner of its folios.
    pub fn push(&mut self, record: Record<'_>) -> Result<(), AllocError> {
        record.write_to(self.extend(record.size())?);
        self.added += 1;
        Ok(())
    }

    fn fits(&mut self, len: usize) -> bool {
        // An empty index has no leaf for `head` to stand for.
        (self.start.leaf != 0 || self.fresh > 0) && self.last().used() + len <= LEAF_CAPACITY
    }

    /// Room for `len` bytes at the end, in a fresh leaf if need be.
    fn extend(&mut self, len: usize) -> Result<&mut [u8], AllocError> {
        if !self.fits(len) {
            let addr =
                self.memory.alloc_set(1, Layout::Dense, self.pool, None)?.into_raw().hull().addr();
            self.last().close(addr);
            (self.fresh, self.last_fresh) = (self.fresh + 1, addr);
            self.last().head.zero();
        }
        Ok(self.last().extend(len).expect("it is no more than a leaf holds"))
    }

    fn last(&mut self) -> &mut Leaf {
        match self.last_fresh {
            0 => &mut self.head,
            // SAFETY: the draft owns its fresh leaves, and is borrowed exclusively.
            addr => unsafe { &mut *self.memory.ptr(addr).cast() },
        }
    }

    fn fresh_leaves(&self) -> impl Iterator<Item = (u64, &Leaf)> {
        let mut next = self.head.head.next.get();
        (0..self.fresh).map(move |_| {
            // SAFETY: the draft owns its fresh leaves, and is borrowed.
            let (addr, leaf) = (next, unsafe { leaf_at(self.memory, next) });
            next = leaf.head.next.get();
            (addr, leaf)
        })
    }

    /// The new records.
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let in_fresh = self.fresh_leaves().flat_map(|(_, leaf)| leaf.records_from(0));
        self.head.records_from(self.start.offset).chain(in_fresh).take(self.added)
    }

    /// The blocks that the commit adds to the index.
    fn gained(&self) -> impl Iterator<Item = BlockSet> {
        let leaves = self.fresh_leaves().map(|(addr, _)| page_of(addr));
        self.records().filter(|_| !self.shares_new).map(|record| record.folios).chain(leaves)
    }

    /// The records that are replaced.
    pub fn replaced<'a>(&self, index: &'a Index) -> impl Iterator<Item = Record<'a>> + use<'a> {
        let (mut at, end, mut walk) = (self.start, self.end, index.walk(self.start));
        iter::from_fn(move || {
            // A place at the start of a leaf is the same as the end of the one before.
            let (record, after) = (at != end && end.offset > 0).then(|| walk.next())??;
            at = after;
            Some(record)
        })
    }

    /// Makes the change, which leaves `files` files. If the index is preserved in `outgoing`, that
    /// changes with it. It returns the first and the last leaf that it has written.
    pub fn commit(
        mut self,
        index: &mut Index,
        files: u64,
        mut outgoing: Option<&mut Outgoing>,
    ) -> Result<[u64; 2], AllocError> {
        let tail = self.append_rest(index)?;
        if let Some(outgoing) = &mut outgoing {
            for set in self.gained() {
                outgoing.make_room(set)?;
            }
        }

        // Nothing fails from here on. The handover never lists a block that the index does not.
        for record in self.replaced(index).filter(|_| !self.shares_replaced) {
            // SAFETY: the record is the owner, and goes below. Nothing is allocated until then.
            unsafe { release(self.memory, record.folios, &mut outgoing) };
        }
        let keeps_head = self.head.used() > 0;
        let mut addr = self.start.leaf;
        while let Some(next) = index.leaf(addr).map(|leaf| leaf.head.next.get()) {
            let stays = if addr == self.start.leaf {
                keeps_head
            } else {
                addr == self.end.leaf && tail.is_some()
            };
            if !stays {
                index.redirect_signpost(addr, None);
                index.leaves -= 1;
                // SAFETY: the index is the owner, and unlinks it below.
                unsafe { release(self.memory, page_of(addr), &mut outgoing) };
            }
            addr = if addr == self.end.leaf { 0 } else { next };
        }
        if !keeps_head {
            // Only a draft at the very start has kept nothing.
            index.first = self.head.head.next.get();
        }
        (index.leaves, index.files) = (index.leaves + self.fresh, files);
        let head = keeps_head.then_some((self.start.leaf, &self.head));
        // SAFETY: both are leaves of the index, and the copies lead to the draft's fresh ones.
        unsafe { overwrite(index, [head, tail.as_ref().map(|tail| (self.end.leaf, tail))]) };
        if let Some(outgoing) = outgoing {
            for set in self.gained() {
                // SAFETY: the index owns the set now, and unpreserves it before it frees it.
                // This fails only on a damaged tree, which the next seal reports.
                let _ = unsafe { outgoing.preserve_set(set) };
            }
        }

        let first = if keeps_head { self.start.leaf } else { index.first };
        let last = match (&tail, self.last_fresh) {
            (Some(_), _) => self.end.leaf,
            (None, 0) => first,
            (None, fresh) => fresh,
        };
        mem::forget(self);
        Ok([first, last])
    }

    /// Links the draft to what follows `end`, and returns `tail` if there has to be one.
    fn append_rest(&mut self, index: &Index) -> Result<Option<Leaf>, AllocError> {
        let (rest, after) = index.leaf(self.end.leaf).map_or((&[][..], 0), |leaf| {
            (&leaf.records()[self.end.offset..], leaf.head.next.get())
        });
        if self.end.leaf == self.start.leaf || self.fits(rest.len()) {
            if !rest.is_empty() {
                self.extend(rest.len())?.copy_from_slice(rest);
            }
            self.last().close(after);
            return Ok(None);
        }
        let (mut tail, end) = (Leaf::new_zeroed(), self.end.leaf);
        tail.extend(rest.len()).expect("it came from a leaf").copy_from_slice(rest);
        tail.close(after);
        self.last().close(end);
        Ok(Some(tail))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        for set in self.gained() {
            // SAFETY: the draft is the owner, and is going away. It has read a leaf before it yields it.
            unsafe { release(self.memory, set, &mut None) };
        }
    }
}

/// Moves the leaf at `addr`, which follows the one at `before` or is the first, out of scratch. It
/// returns the new address.
pub(crate) fn move_leaf(index: &mut Index, before: u64, addr: u64) -> Result<u64, Error> {
    let copy_of = |addr: u64| {
        index.leaf(addr).map(|leaf| leaf.is_intact().then_some(leaf).ok_or(Error::Damaged))
    };
    let Some(leaf) = copy_of(addr).transpose()? else { return Ok(0) };
    let mut link = copy_of(before).transpose()?.cloned();
    let node = index.memory.ram().node_of(page_of(addr).hull());
    let mut page = index.memory.alloc_folio_on(baton_mem::Order::PAGE, node)?;
    page[..leaf.used_bytes().len()].copy_from_slice(leaf.used_bytes());

    let moved = page.into_raw().frame().addr();
    index.redirect_signpost(addr, Some(moved));
    match &mut link {
        Some(link) => link.close(moved),
        None => index.first = moved,
    }
    // SAFETY: `before` is a leaf of the index, and the old page is no longer linked afterwards.
    unsafe {
        overwrite(index, [link.as_ref().map(|link| (before, link)), None]);
        release(index.memory, page_of(addr), &mut None);
    }
    Ok(moved)
}

/// The one place where a leaf of the index is written.
///
/// # Safety
/// 1. Each address is that of a leaf of `index`.
/// 2. Afterwards the index owns exactly the leaves and folios that its chain leads to.
unsafe fn overwrite(index: &mut Index, leaves: Overwrite<'_>) {
    #[cfg(feature = "extras")]
    index.before_overwrite(leaves);
    for (addr, leaf) in leaves.into_iter().flatten() {
        let bytes = leaf.used_bytes();
        // SAFETY: the index owns the page, and is borrowed exclusively.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), index.memory.ptr(addr), bytes.len()) };
    }
    #[cfg(feature = "extras")]
    index.after_overwrite();
}

/// Unpreserves `set` if there is an `outgoing`, and frees it.
///
/// # Safety
/// 1. The caller owns it, and gives it up.
/// 2. If there is an `outgoing`, it is preserved there.
unsafe fn release(memory: &'static Memory, set: BlockSet, outgoing: &mut Option<&mut Outgoing>) {
    // SAFETY: the caller's promises are passed on.
    unsafe {
        if let Some(outgoing) = outgoing {
            outgoing.unpreserve_set(set);
        }
        drop(FolioSet::from_raw(memory, set));
    }
}
