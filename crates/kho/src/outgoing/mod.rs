//! The predecessor's side: collecting what the next kernel will get.
//!
//! A kernel does not wait for the kexec to write its handover. It keeps the radix tree and the root
//! FDT in memory in their final form, and changes them at each call. So the jump has almost nothing
//! left to do.
//!
//! This file enters blocks in the tree, and `subtrees` enters names in the FDT. The other files
//! here can wait: `sealing` has the checksums, `raw` has the calls for memory that has no handle,
//! `relay` passes on what came in, and `inspect` shows the handover to a user. Lines that are marked
//! `not(feature = "core-only")` serve optional parts of Baton, and can be skipped in every file.

mod inspect;
mod raw;
mod relay;
mod sealing;
mod subtrees;

use alloc::vec::Vec;
use core::mem::ManuallyDrop;
use core::ops::ControlFlow;
use core::ptr;

use baton_mem::{AllocError, BlockSet, Folio, Memory, Order, Scratch};

use self::sealing::Checksums;
pub use self::subtrees::Published;
use crate::abi::{FDT_SIZE, SEAL_NAME, Seal};
use crate::error::{Error, Rejected};
use crate::preserved::{Blocks, OutgoingId, Preservable, Preserved};
use crate::radix::RadixTree;
use crate::root::Subtree;
use crate::setup_data::Handover;

/// The handover that a kernel is putting together. A kernel has at most one.
///
/// A call that fails has changed nothing, and leaves a sealed handover sealed.
pub struct Outgoing {
    id: OutgoingId,
    memory: &'static Memory,
    /// The scratch regions that the successor gets. As a rule they are this kernel's own.
    scratch: Scratch,
    tree: RadixTree,
    /// The page of the root FDT, which is written anew from `subtrees` whenever that changes.
    fdt: Folio,
    fdt_size: usize,
    subtrees: Vec<Subtree>,
    /// The page of the seal, and what it is written from.
    seal: Folio,
    checksums: Checksums,
    #[cfg(not(feature = "core-only"))]
    pub(crate) extras: crate::extras::OutgoingExtras,
}

impl Outgoing {
    /// A handover that holds only its own FDT and seal.
    pub fn new(memory: &'static Memory) -> Result<Self, Error> {
        let mut outgoing = Self {
            id: OutgoingId::unused(),
            memory,
            scratch: memory.scratch().clone(),
            tree: RadixTree::new(memory)?,
            fdt: memory.alloc_zeroed(Order::PAGE)?,
            fdt_size: 0,
            subtrees: Vec::new(),
            seal: memory.alloc_zeroed(Order::PAGE)?,
            checksums: Checksums::default(),
            #[cfg(not(feature = "core-only"))]
            extras: Default::default(),
        };
        // These two pages are preserved like any data. The pages that the radix tree is made of are
        // not, since listing one might take a new one. The successor finds those by walking the tree.
        outgoing.record_set(outgoing.fdt.block().into())?;
        outgoing.record_set(outgoing.seal.block().into())?;
        outgoing.write_open_seal();
        outgoing.add_subtree(SEAL_NAME, outgoing.seal.frame().addr(), size_of::<Seal>() as u64)?;
        Ok(outgoing)
    }

    /// The number that tells this handover from all others.
    pub fn id(&self) -> OutgoingId {
        self.id
    }

    /// The memory that the handover lies in.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// The radix tree, which lists the preserved blocks.
    pub fn tree(&self) -> &RadixTree {
        &self.tree
    }

    /// What a loader has to tell the successor. It stays valid while blocks and names come and go,
    /// so a successor can be loaded long before the jump. Only [`Self::set_scratch`] changes it.
    pub fn handover(&self) -> Handover {
        let fdt_addr = self.fdt.frame().addr();
        Handover { fdt_addr, fdt_size: FDT_SIZE, scratch: self.scratch.clone() }
    }

    /// Preserves a `Folio`, `Pages` or a `FolioSet`, by setting the bit of each of its blocks in the
    /// tree. After a failure the caller gets `value` back.
    pub fn preserve<T: Preservable>(&mut self, value: T) -> Result<Preserved<T>, Rejected<T>> {
        match self.record(&value) {
            Ok(()) => Ok(Preserved { value: ManuallyDrop::new(value), owner: self.id }),
            Err(error) => Err(Rejected { error, value }),
        }
    }

    /// Enters all blocks of `value` in the tree, or none of them.
    fn record(&mut self, value: &dyn Blocks) -> Result<(), Error> {
        if !ptr::eq(value.home(), self.memory) {
            return Err(Error::OtherMemory);
        }
        let (was_sealed, mut done) = (self.is_sealed(), 0);
        let outcome = value.for_each_set(self.memory.ram(), &mut |set| {
            self.record_set(set).map_or_else(ControlFlow::Break, ControlFlow::Continue)?;
            done += 1;
            ControlFlow::Continue(())
        });
        let ControlFlow::Break(error) = outcome else { return Ok(()) };
        self.erase(value, done);
        if done > 0 {
            self.tidy_after_failure(was_sealed);
        }
        Err(error)
    }

    /// Checks the two rules for preserved memory, and sets the bits.
    fn record_set(&mut self, set: BlockSet) -> Result<(), Error> {
        if set.is_empty() {
            return Ok(());
        }
        // The successor writes to scratch before it has read the tree, so nothing survives there.
        // If `set_scratch` has added regions, its caller owns those and keeps data out of them.
        let in_scratch = |span| self.memory.scratch().overlaps(span);
        if in_scratch(set.hull()) && set.spans().any(in_scratch) {
            return Err(Error::InScratch(set.hull()));
        }
        // A page that was listed twice would get two owners in the successor.
        if self.tree.view().overlaps(set) {
            return Err(Error::Overlap(set.hull()));
        }
        self.tree.add(set)?;
        self.note_tree_change();
        self.checksums.tally.add(set);
        Ok(())
    }

    /// Undoes [`Self::preserve`]. It panics if the handle is from another `Outgoing`.
    pub fn unpreserve<T: Preservable>(&mut self, preserved: Preserved<T>) -> T {
        assert_eq!(preserved.owner, self.id, "another handover has preserved this");
        self.erase(preserved.get(), usize::MAX);
        ManuallyDrop::into_inner(preserved.value)
    }

    /// Removes the first `count` sets of `value` from the tree.
    fn erase(&mut self, value: &dyn Blocks, mut count: usize) {
        let _ = value.for_each_set(self.memory.ram(), &mut |set| {
            if count > 0 {
                self.erase_set(set);
                count -= 1;
            }
            ControlFlow::Continue(())
        });
    }

    fn erase_set(&mut self, set: BlockSet) {
        self.note_tree_change();
        // If damage has cleared one of the bits already, the others still have to go.
        if !self.tree.remove(set) {
            self.tree.remove(self.tree.view().present(set));
        }
        self.checksums.tally.subtract(set);
    }

    /// Allocates, zeroes and preserves a block of at least `bytes` bytes.
    pub fn alloc_preserve(&mut self, bytes: u64) -> Result<Preserved<Folio>, Error> {
        let order = Order::holding(bytes).filter(|_| bytes > 0).ok_or(AllocError::BadSize)?;
        Ok(self.preserve(self.memory.alloc_zeroed(order)?)?)
    }

    /// Undoes [`Self::alloc_preserve`].
    pub fn unpreserve_free(&mut self, preserved: Preserved<Folio>) {
        drop(self.unpreserve(preserved));
    }

    /// Frees the nodes of the tree that unpreserving has left empty.
    pub fn trim(&mut self) {
        self.note_tree_change();
        self.tree.prune();
    }

    /// Runs a `change` of several steps, which has to undo those steps itself if it fails. After a
    /// failure this frees the nodes that are left over, and closes the seal again if it was closed.
    pub fn attempt<T, E>(
        &mut self,
        change: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        let was_sealed = self.is_sealed();
        change(self).inspect_err(|_| self.tidy_after_failure(was_sealed))
    }

    fn tidy_after_failure(&mut self, was_sealed: bool) {
        if !self.is_sealed() {
            self.trim();
            if was_sealed {
                // Only damage can make this fail, and the next seal reports that.
                let _ = self.seal();
            }
        }
    }
}
