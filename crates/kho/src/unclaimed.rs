//! Using what came in where it lies, without claiming it, so that a relay can still pass it on.

use core::ops::ControlFlow;

use baton_mem::{BlockSet, Frame, PAGE_SIZE, PhysMemory, Span};

use crate::claims::Claims;
use crate::error::Error;
use crate::incoming::Incoming;
use crate::preserved::Visit;
use crate::radix::RadixTree;
use crate::root::Subtree;

/// Only unclaimed memory can be read.
impl PhysMemory for Incoming {
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]> {
        let is_unclaimed = self.tree.as_ref()?.view().covers(Span::covering(addr, len)?);
        self.map.bytes(addr, len).filter(|_| is_unclaimed)
    }
}

impl Incoming {
    /// Whether all blocks of `set` are there to be claimed.
    pub fn lists(&self, set: BlockSet) -> bool {
        self.tree.as_ref().map_or(set.is_empty(), |tree| tree.view().present(set) == set)
    }

    /// An unclaimed page, to change. A change to a blob shows as damage in the next kernel.
    pub fn page_mut(&mut self, frame: Frame) -> Result<&mut [u8], Error> {
        self.bytes(frame.addr(), PAGE_SIZE).ok_or(Error::NotPreserved(frame))?;
        let page = self.memory().ptr(frame.addr());
        // SAFETY: the page is in the tree, so `self` is its only owner, and is borrowed exclusively.
        Ok(unsafe { core::slice::from_raw_parts_mut(page, PAGE_SIZE as usize) })
    }

    /// Keeps the subtree `name` and the first block of its blob out of every relay, until the next
    /// call. The kernel can then give that name to a blob of its own that leads to the same data.
    pub fn withhold(&mut self, name: Option<&str>) {
        let frame = name.and_then(|name| Frame::at(self.retrieve_subtree(name).ok()?.addr));
        self.withheld = frame.and_then(|frame| self.block_at(frame).ok());
    }

    /// Visits the blocks that a relay passes on.
    pub(crate) fn walk_relayable(&self, visit: Visit<'_>) -> ControlFlow<Error> {
        let withheld = self.withheld.map_or(BlockSet::EMPTY, BlockSet::from);
        self.walk_unclaimed(|set| {
            let has_it = (set.order(), set.window()) == (withheld.order(), withheld.window());
            visit(if has_it { set.and(!withheld.mask()) } else { set })
        })
    }

    /// The subtrees that it passes on. One whose blob is not preserved has nothing to pass on.
    pub(crate) fn relayable(&self) -> impl Iterator<Item = &Subtree> {
        let is_withheld = |subtree: &Subtree| {
            subtree
                .span()
                .zip(self.withheld)
                .is_some_and(|(blob, block)| blob.overlap(block.span()).is_some())
        };
        self.subtrees().filter(move |subtree| self.holds(subtree) && !is_withheld(subtree))
    }
}

/// Claims that are only noted aside, so that a whole subtree can be checked before any of it is taken.
pub struct Rehearsal<'a> {
    incoming: &'a Incoming,
    seen: RadixTree,
}

impl<'a> Rehearsal<'a> {
    /// It takes some pages for its notes.
    pub fn new(incoming: &'a Incoming) -> Result<Self, Error> {
        Ok(Self { incoming, seen: RadixTree::new(incoming.memory())? })
    }

    /// All that has been claimed.
    pub fn into_tree(self) -> RadixTree {
        self.seen
    }
}

impl Claims for Rehearsal<'_> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        let is_there = self.incoming.lists(set) && !self.seen.has_any(set);
        if is_there {
            self.seen.add(set)?;
        }
        Ok(is_there)
    }
}
