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

    /// Visits the blocks that a relay passes on.
    pub(crate) fn walk_relayable(&self, visit: Visit<'_>) -> ControlFlow<Error> {
        self.walk_unclaimed(|set| visit(self.without_withheld(set)))
    }

    /// The subtrees that it passes on. One whose blob is not preserved has nothing to pass on.
    pub(crate) fn relayable(&self) -> impl Iterator<Item = &Subtree> {
        self.subtrees().filter(|subtree| self.holds(subtree) && !self.is_withheld(subtree))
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
