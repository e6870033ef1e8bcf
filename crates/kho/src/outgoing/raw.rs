//! Preserving memory that has no handle.
//!
//! A subsystem with a million pages cannot afford a handle for each, and a successor would have to
//! make them all again. Such a subsystem lists its blocks in an index of its own, and uses the calls
//! here. They are `unsafe` because the compiler cannot then keep it from freeing a preserved block.

use core::ops::ControlFlow;

use baton_mem::{AllocError, BlockSet, Span};

use super::Outgoing;
use crate::error::Error;

impl Outgoing {
    /// Preserves up to 64 folios that have no handle.
    ///
    /// # Safety
    /// 1. They are allocated RAM of this handover's memory, and the caller owns them.
    /// 2. If it succeeds, none is freed before [`Self::unpreserve_set`].
    pub unsafe fn preserve_set(&mut self, set: BlockSet) -> Result<(), Error> {
        self.record_set(set)
    }

    /// Undoes [`Self::preserve_set`].
    ///
    /// # Safety
    /// 1. The caller preserved `set` in that way, in this handover.
    pub unsafe fn unpreserve_set(&mut self, set: BlockSet) {
        self.erase_set(set);
    }

    /// Creates the nodes of the tree that `set` needs, so that preserving it cannot run out of
    /// memory before the next [`Self::trim`].
    pub fn make_room(&mut self, set: BlockSet) -> Result<(), AllocError> {
        if !set.is_empty() {
            self.tree.add(set.and(0))?;
            self.note_tree_change();
        }
        Ok(())
    }

    /// Checks that every block is allocated and outside scratch, and that every blob is preserved.
    /// Only a wrong use of the `unsafe` calls, or damage to memory, can make this fail.
    pub fn check(&self) -> Result<(), Error> {
        let fault = self.tree.walk_sets(|set| {
            let outcome = set.spans().try_for_each(|span| self.check_span(span));
            outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
        });
        fault.break_value().map_or(Ok(()), Err)?;
        self.subtrees.iter().try_for_each(|subtree| self.check_blob(subtree))
    }

    pub(crate) fn check_span(&self, span: Span) -> Result<(), Error> {
        let is_ram = !span.is_empty() && self.memory.ram().spans().contains(span);
        if self.memory.scratch().overlaps(span) {
            Err(Error::InScratch(span))
        } else if !is_ram || self.memory.free_pages_in(span) > 0 {
            Err(Error::NotAllocated(span))
        } else {
            Ok(())
        }
    }
}
