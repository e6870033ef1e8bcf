//! The index: a chain of leaves, which is at all times in the format that is handed over.
//!
//! The index owns its leaves, and each record owns its folios. They have no handles, since a
//! successor would have to make one for each. So an address stands for a leaf here, and every
//! address that this module follows was put there by a [`Draft`](crate::draft::Draft) or checked
//! by [`Header::claim`]. No leaf is empty.

use alloc::vec::Vec;
use core::iter;

use baton_mem::{Block, BlockSet, FolioSet, Frame, Memory, Order, progress};

use crate::format::{Header, Leaf, Record};

/// A search walks at most this many leaves from a signpost.
const SIGNPOST_SPACING: usize = 8;

/// A place between two records. A search or a walk gives it in the leaf of the record before, if
/// there is one. Any change to the index outdates it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cursor {
    /// 0 if the index is empty.
    pub leaf: u64,
    pub offset: usize,
}

pub(crate) struct Index {
    pub memory: &'static Memory,
    /// The first leaf, or 0.
    pub first: u64,
    pub leaves: u32,
    pub files: u64,
    #[cfg(feature = "extras")]
    pub extras: crate::extras::State,
    /// Some of the leaves, in order, from which a search can start. They only save time, so the
    /// index needs no memory beyond its leaves, and can be adopted however full the machine is.
    signposts: Vec<u64>,
}

/// The leaf at `addr`.
///
/// # Safety
/// 1. It is a page of `memory` that the caller owns as a leaf.
/// 2. Nothing writes to it or frees it during `'a`.
pub(crate) unsafe fn leaf_at<'a>(memory: &Memory, addr: u64) -> &'a Leaf {
    // SAFETY: a leaf is a page with any content, and the caller vouches for the rest.
    unsafe { &*memory.ptr(addr).cast() }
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
            #[cfg(feature = "extras")]
            extras: Default::default(),
            signposts: Vec::new(),
        }
    }

    pub fn header(&self) -> Header {
        Header::new(self.first, self.leaves, self.files)
    }

    /// The leaf at `addr`, which is one of the chain or 0. A link that damage has turned away from
    /// RAM ends the chain too.
    pub fn leaf(&self, addr: u64) -> Option<&Leaf> {
        progress::note();
        let page = Frame::at(addr).filter(|_| addr != 0)?.span();
        // SAFETY: the index owns the leaves of its chain, and is borrowed.
        self.memory.ram().spans().contains(page).then(|| unsafe { leaf_at(self.memory, addr) })
    }

    /// The leaves from `addr` on, each with its address.
    pub fn chain(&self, mut addr: u64) -> impl Iterator<Item = (u64, &Leaf)> + Clone {
        // The count ends a chain that damage has bent into a circle.
        (0..self.leaves).map_while(move |_| {
            let (here, leaf) = (addr, self.leaf(addr)?);
            addr = leaf.head.next.get();
            Some((here, leaf))
        })
    }

    pub fn start(&self) -> Cursor {
        Cursor { leaf: self.first, offset: 0 }
    }

    /// The records from `at` on, each with the place after it.
    pub fn walk(&self, mut at: Cursor) -> impl Iterator<Item = (Record<'_>, Cursor)> + Clone {
        let mut chain = self.chain(at.leaf);
        let mut present = chain.next();
        iter::from_fn(move || {
            if at.offset == present?.1.used() {
                present = chain.next();
                at = Cursor { leaf: present?.0, offset: 0 };
            }
            let (_, leaf) = present?;
            let record = Record::parse(leaf.records().get(at.offset..)?)?;
            at.offset += record.size();
            Some((record, at))
        })
    }

    pub fn records(&self, at: Cursor) -> impl Iterator<Item = Record<'_>> + Clone {
        self.walk(at).map(|(record, _)| record)
    }

    /// The place after those records from `at` on that are `wanted`, up to the first that is not.
    pub fn skip_while(&self, at: Cursor, wanted: impl Fn(&Record<'_>) -> bool) -> Cursor {
        self.walk(at).take_while(|(record, _)| wanted(record)).last().map_or(at, |(_, after)| after)
    }

    /// The place before the first record whose name is not less than `name`.
    pub fn seek(&self, name: &[u8]) -> Cursor {
        let before = self.leaves_before(self.signposts_before(name), name).last();
        self.skip_while(Cursor { leaf: before.unwrap_or(self.first), offset: 0 }, |record| {
            record.name < name
        })
    }

    /// How many signposts start with a name that is less than `name`.
    fn signposts_before(&self, name: &[u8]) -> usize {
        self.signposts
            .partition_point(|addr| self.leaf(*addr).is_some_and(|leaf| leaf.first_name() < name))
    }

    /// The leaves that start with a name less than `name`, from the last of `signposts` on.
    fn leaves_before(&self, signposts: usize, name: &[u8]) -> impl Iterator<Item = u64> {
        let from = signposts.checked_sub(1).map_or(self.first, |last| self.signposts[last]);
        self.chain(from).take_while(move |(_, leaf)| leaf.first_name() < name).map(|(addr, _)| addr)
    }

    /// Puts up signposts where the way to `name` has grown long.
    pub fn mark_way_to(&mut self, name: &[u8]) {
        let mut passed = self.signposts_before(name);
        while let Some(addr) = { self.leaves_before(passed, name).nth(SIGNPOST_SPACING) }
            && self.signposts.try_reserve(1).is_ok()
        {
            self.signposts.insert(passed, addr);
            passed += 1;
        }
    }

    /// Counts a leaf that comes after all that have been adopted so far.
    pub fn adopt(&mut self, leaf: Block) {
        self.leaves += 1;
        if (self.leaves as usize).is_multiple_of(SIGNPOST_SPACING)
            && self.signposts.try_reserve(1).is_ok()
        {
            self.signposts.push(leaf.frame().addr());
        }
    }

    /// Takes down the signpost to a leaf that is about to go, or makes it point to `heir`.
    pub fn redirect_signpost(&mut self, addr: u64, heir: Option<u64>) {
        let name = self.leaf(addr).map_or(&[][..], Leaf::first_name);
        let found = (self.signposts_before(name)..self.signposts.len())
            .take_while(|at| {
                self.leaf(self.signposts[*at]).is_some_and(|leaf| leaf.first_name() == name)
            })
            .find(|at| self.signposts[*at] == addr);
        match (found, heir) {
            (Some(at), Some(heir)) => self.signposts[at] = heir,
            (Some(at), None) => drop(self.signposts.remove(at)),
            (None, _) => {}
        }
    }

    /// The leaf whose `next` is `addr`.
    pub fn leaf_before(&self, addr: u64) -> Option<u64> {
        let from = self.seek(self.leaf(addr)?.first_name()).leaf;
        let earlier = self.chain(from).map(|(leaf, _)| leaf);
        earlier.take_while(|leaf| *leaf != addr).last()
    }

    /// Whether every leaf matches its checksum.
    pub fn is_intact(&self) -> bool {
        self.chain(self.first).all(|(_, leaf)| leaf.is_intact())
    }

    /// Every block that it owns: the content, then the leaves.
    pub fn blocks(&self) -> impl Iterator<Item = BlockSet> + '_ {
        let records = self.chain(self.first).flat_map(|(_, leaf)| leaf.records_from(0));
        let content = records.map(|record| record.folios);
        content.chain(self.chain(self.first).map(|(addr, _)| page_of(addr)))
    }

    /// Forgets all its blocks without freeing them.
    pub fn leak(&mut self) {
        self.first = 0;
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        for set in self.blocks() {
            // SAFETY: the index is the owner, and is going away. It has read a leaf before it yields it.
            drop(unsafe { FolioSet::from_raw(self.memory, set) });
        }
    }
}
