//! Finding records in the index.
//!
//! The index is a chain of pages, the leaves, whose records are sorted by name. It is at all times
//! in the [format](crate::format) that is handed over, so there is nothing to convert at a kexec.
//!
//! The index owns its leaves, and each record owns its folios. None of them has a handle such as
//! [`Folio`](baton_mem::Folio), because the next kernel would have to make one for each. So a leaf
//! is known by its physical address. Every address that this module follows was either written by a
//! [`Transaction`](crate::transaction::Transaction) or checked by [`Header::check`]. No leaf is
//! empty.

use alloc::vec::Vec;
use core::iter;
use core::sync::atomic::{AtomicU64, Ordering};

use baton_mem::{Block, BlockSet, Frame, Memory, Order, progress};

use crate::format::{Header, Leaf, Record};

/// How many leaves apart two shortcuts are put.
const SHORTCUT_SPACING: usize = 8;

/// A place between two records. It is valid only until the index changes.
///
/// The end of one leaf and the start of the next are the same place. A search or a walk always
/// gives it as the end of the earlier leaf.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cursor {
    /// The address of the leaf, or 0 if the index is empty.
    pub leaf: u64,
    /// How many bytes of the leaf's records come before the place.
    pub offset: usize,
}

pub(crate) struct Index {
    pub memory: &'static Memory,
    /// The address of the first leaf, or 0 if the index is empty.
    pub first: u64,
    pub leaves: u32,
    pub files: u64,
    /// The addresses of some of the leaves, in the order of the chain. A search bisects these, and
    /// walks the chain only from there. Any of them may be missing, so the index can be adopted
    /// even if the heap has no room for them.
    pub shortcuts: Vec<u64>,
    /// Replaced at each change, so that a saved place in the index can be told to be out of date.
    pub generation: u64,
    #[cfg(not(feature = "core-only"))]
    pub extras: crate::extras::State,
}

/// Returns a number that no index has had before.
pub(crate) fn new_generation() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// The page of the leaf at `addr`.
pub(crate) fn page_of(addr: u64) -> BlockSet {
    Frame::at(addr).map_or(BlockSet::EMPTY, |frame| Block::around(frame, Order::PAGE).into())
}

impl Index {
    pub fn new(memory: &'static Memory) -> Self {
        Self {
            memory,
            first: 0,
            leaves: 0,
            files: 0,
            shortcuts: Vec::new(),
            generation: new_generation(),
            #[cfg(not(feature = "core-only"))]
            extras: Default::default(),
        }
    }

    /// The header that describes the index as it is.
    pub fn header(&self) -> Header {
        Header::new(self.first, self.leaves, self.files)
    }

    /// The leaf of the chain at `addr`. The result is `None` for 0, which ends the chain, and for a
    /// damaged link that does not point to a page of RAM.
    pub fn leaf(&self, addr: u64) -> Option<&Leaf> {
        progress::note();
        let page = Frame::at(addr).filter(|_| addr != 0)?.span();
        // SAFETY: the index owns the leaves of its chain, and is borrowed. Any bytes are a `Leaf`.
        self.memory.ram().spans().contains(page).then(|| unsafe { &*self.memory.ptr(addr).cast() })
    }

    /// The address of the leaf that follows the one at `addr`, or 0.
    pub fn next(&self, addr: u64) -> u64 {
        self.leaf(addr).map_or(0, Leaf::next)
    }

    /// The bytes of the records in the leaf at `addr`. There are none at 0.
    pub fn bytes_of(&self, addr: u64) -> &[u8] {
        self.leaf(addr).map_or(&[], Leaf::records)
    }

    /// The leaves from `addr` on, each with its address.
    pub fn chain(&self, mut addr: u64) -> impl Iterator<Item = (u64, &Leaf)> {
        // Counting the leaves ends the walk even if a damaged link has made a cycle.
        (0..self.leaves).map_while(move |_| {
            let (here, leaf) = (addr, self.leaf(addr)?);
            addr = leaf.next();
            Some((here, leaf))
        })
    }

    /// The place before the first record.
    pub fn start(&self) -> Cursor {
        Cursor { leaf: self.first, offset: 0 }
    }

    /// The place after the last record of the leaf at `addr`.
    pub fn end_of(&self, addr: u64) -> Cursor {
        Cursor { leaf: addr, offset: self.bytes_of(addr).len() }
    }

    /// The records from `at` on, each with the place after it.
    pub fn walk(&self, mut at: Cursor) -> impl Iterator<Item = (Record<'_>, Cursor)> {
        let mut chain = self.chain(at.leaf);
        let mut present = chain.next();
        iter::from_fn(move || {
            if at.offset == present?.1.records().len() {
                present = chain.next();
                at = Cursor { leaf: present?.0, offset: 0 };
            }
            let record = Record::parse(present?.1.records().get(at.offset..)?)?;
            at.offset += record.size();
            Some((record, at))
        })
    }

    /// The records from `at` on.
    pub fn records(&self, at: Cursor) -> impl Iterator<Item = Record<'_>> {
        self.walk(at).map(|(record, _)| record)
    }

    /// Goes from `at` past the records for which `skip` is true, and returns the place reached.
    pub fn skip_while(&self, at: Cursor, skip: impl Fn(&Record<'_>) -> bool) -> Cursor {
        self.walk(at).take_while(|(record, _)| skip(record)).last().map_or(at, |(_, after)| after)
    }

    /// The place where the records of the file `name` start, or would start if there were any.
    pub fn seek(&self, name: &[u8]) -> Cursor {
        let leaf = self.leaves_before(self.shortcuts_before(name), name).last();
        let start = Cursor { leaf: leaf.unwrap_or(self.first), offset: 0 };
        self.skip_while(start, |record| record.name < name)
    }

    /// Does a [`Self::seek`], and adds shortcuts along the way if that has grown long. Every write
    /// searches like this, so the shortcuts keep up as the index grows.
    pub fn seek_and_add_shortcuts(&mut self, name: &[u8]) -> Cursor {
        let mut passed = self.shortcuts_before(name);
        while let Some(addr) = { self.leaves_before(passed, name).nth(SHORTCUT_SPACING) }
            && self.shortcuts.try_reserve(1).is_ok()
        {
            self.shortcuts.insert(passed, addr);
            passed += 1;
        }
        self.seek(name)
    }

    /// How many shortcuts lead to a leaf whose first name is less than `name`.
    fn shortcuts_before(&self, name: &[u8]) -> usize {
        self.shortcuts
            .partition_point(|addr| self.leaf(*addr).is_some_and(|leaf| leaf.first_name() < name))
    }

    /// The leaves whose first name is less than `name`. The walk skips ahead by the first `passed`
    /// shortcuts, and starts at the last of them.
    fn leaves_before(&self, passed: usize, name: &[u8]) -> impl Iterator<Item = u64> {
        let from = passed.checked_sub(1).map_or(self.first, |last| self.shortcuts[last]);
        self.chain(from).take_while(move |(_, leaf)| leaf.first_name() < name).map(|(addr, _)| addr)
    }

    /// Counts the next leaf of an index that is being adopted, and makes a shortcut if one is due.
    pub fn adopt_leaf(&mut self, leaf: Block) {
        self.leaves += 1;
        if (self.leaves as usize).is_multiple_of(SHORTCUT_SPACING)
            && self.shortcuts.try_reserve(1).is_ok()
        {
            self.shortcuts.push(leaf.frame().addr());
        }
    }

    /// The leaf that links to the one at `addr`. Links only go forwards, so this takes a search.
    pub fn leaf_before(&self, addr: u64) -> Option<u64> {
        let from = self.seek(self.leaf(addr)?.first_name()).leaf;
        self.chain(from).map(|(leaf, _)| leaf).take_while(|leaf| *leaf != addr).last()
    }
}
