//! What came in and has no owner yet: describing it, reading it where it lies, and giving it up.

use core::ops::ControlFlow;

use baton_mem::{BlockSet, PhysMemory, Span};

use super::Incoming;
use crate::devicetree::DeviceTree;
use crate::radix::{Census, RadixTree};
use crate::root::Subtree;
use crate::seal::SealState;

impl Incoming {
    /// The root FDT as it came in.
    pub fn fdt(&self) -> &DeviceTree {
        &self.fdt
    }

    /// Whether the handover had checksums.
    pub fn seal_state(&self) -> SealState {
        self.seal_state
    }

    /// Counts the blocks that came in.
    pub fn arrived(&self) -> &Census {
        &self.arrived
    }

    /// Counts the blocks that nobody has claimed.
    pub fn unclaimed(&self) -> Census {
        self.tree.as_ref().map(RadixTree::census).unwrap_or_default()
    }

    /// Visits the blocks that nobody has claimed, until `visit` breaks.
    pub fn walk_unclaimed<B>(
        &self,
        visit: impl FnMut(BlockSet) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.tree.as_ref().map_or(ControlFlow::Continue(()), |tree| tree.walk_sets(visit))
    }

    /// The subtrees that nobody has claimed, faulty ones included.
    pub fn subtrees(&self) -> impl Iterator<Item = &Subtree> {
        self.subtrees.iter().filter(|subtree| subtree.fault.is_some() || self.holds(subtree))
    }

    pub(super) fn is_unclaimed(&self, span: Span) -> bool {
        self.tree.as_ref().is_some_and(|tree| tree.view().covers(span))
    }

    /// Notes that the owner of the subtree `name` has failed to restore it: see
    /// [`Subtree::is_refused`].
    pub fn note_refusal(&mut self, name: &str) {
        if let Some(subtree) = self.subtrees.iter_mut().find(|subtree| subtree.name == name) {
            subtree.has_failed = true;
        }
    }

    /// Takes a subtree's name out of what a relay passes on. Its pages stay unclaimed.
    pub fn forget_subtree(&mut self, name: &str) {
        self.subtrees.retain(|subtree| subtree.name != name);
    }

    /// Frees all that nobody has claimed, and says how many pages that was.
    pub fn discard(&mut self) -> u64 {
        let mut pages = 0;
        self.subtrees.clear();
        let Some(tree) = self.take_tree() else { return 0 };
        let _: ControlFlow<()> = tree.walk_sets(|set| {
            pages += set.pages();
            for span in set.spans() {
                // SAFETY: blocks in the tree have no other owner, and the tree is dropped next.
                unsafe { self.memory.free(span) };
            }
            ControlFlow::Continue(())
        });
        pages
    }
}

/// Only unclaimed memory can be read, since the owner of any other may be writing to it.
impl PhysMemory for Incoming {
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]> {
        let span = Span::covering(addr, len)?;
        self.map.bytes(addr, len).filter(|_| self.is_unclaimed(span))
    }
}
