//! The predecessor's side: what the next kernel will get.
//!
//! This file has the blocks. `subtrees` has the named blobs, and `sealing` the checksums.

mod sealing;
mod subtrees;

use alloc::vec::Vec;
use core::mem::ManuallyDrop;
use core::ops::ControlFlow;
use core::ptr;

use baton_mem::{AllocError, BlockSet, Folio, Memory, Order, Ram, Scratch, Span};

use self::sealing::Sums;
pub use self::subtrees::Published;
use self::subtrees::Thaw;
use crate::abi::{FDT_SIZE, SEAL_NAME, Seal};
use crate::devicetree::DeviceTree;
use crate::error::{Error, Rejected};
use crate::preserved::{Blocks, OutgoingId, Preservable, Preserved, Visit};
use crate::radix::RadixTree;
use crate::root::Subtree;
use crate::setup_data::{DROPPED, Handover};
use crate::witness::Audience;

/// The handover that a kernel is putting together. A kernel has at most one.
///
/// A call that fails has changed nothing, and leaves a sealed handover sealed.
pub struct Outgoing {
    id: OutgoingId,
    memory: &'static Memory,
    scratch: Scratch,
    tree: RadixTree,
    fdt: Folio,
    fdt_size: usize,
    seal: Folio,
    sums: Sums,
    subtrees: Vec<Subtree>,
    thaws: Vec<Thaw>,
    pub(crate) audience: Audience,
    /// What [`Self::preserve_range`] has been given: the tree does not know where a range ends.
    ranges: Vec<Span>,
}

/// Memory without a handle, as the tree is to record it.
enum Raw {
    Set(&'static Memory, BlockSet),
    Range(&'static Memory, Span),
}

impl Blocks for Raw {
    fn home(&self) -> &'static Memory {
        let (Self::Set(memory, _) | Self::Range(memory, _)) = self;
        memory
    }

    fn for_each_set(&self, ram: &Ram, visit: Visit<'_>) -> ControlFlow<Error> {
        match *self {
            Self::Set(_, set) => visit(set),
            Self::Range(_, span) => ram.blocks(span).try_for_each(|block| visit(block.into())),
        }
    }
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
            seal: memory.alloc_zeroed(Order::PAGE)?,
            sums: Sums::default(),
            subtrees: Vec::new(),
            thaws: Vec::new(),
            audience: Audience::default(),
            ranges: Vec::new(),
        };
        outgoing.record(&Raw::Set(memory, outgoing.fdt.block().into()))?;
        outgoing.record(&Raw::Set(memory, outgoing.seal.block().into()))?;
        outgoing.write_open_seal();
        outgoing.add_subtree(SEAL_NAME, outgoing.seal.frame().addr(), size_of::<Seal>() as u64)?;
        Ok(outgoing)
    }

    /// What tells it from other handovers.
    pub fn id(&self) -> OutgoingId {
        self.id
    }

    /// The memory that it lies in.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// The record of preserved blocks.
    pub fn tree(&self) -> &RadixTree {
        &self.tree
    }

    /// The root FDT as it should stand.
    pub fn fdt(&self) -> DeviceTree {
        // Not read from its page, which anything may have damaged.
        let bytes = crate::root::render(self.tree.root().addr(), &self.subtrees);
        DeviceTree::parse(&bytes.expect("it has been rendered before"))
            .expect("this crate wrote it")
    }

    /// What a loader has to pass on. Only [`Self::set_scratch`] changes it.
    pub fn handover(&self) -> Handover {
        Handover {
            fdt_addr: self.fdt.frame().addr(),
            fdt_size: FDT_SIZE,
            scratch: self.scratch.clone(),
        }
    }

    /// Gives the successor other scratch regions than this kernel has. The caller owns the memory
    /// that this adds, and preserves none of it.
    pub fn set_scratch(&mut self, scratch: &Scratch) {
        if self.scratch != *scratch {
            self.scratch = scratch.clone();
            self.open_seal();
            self.write_open_seal();
        }
    }

    /// Preserves a [`Folio`], [`Pages`](baton_mem::Pages) or a [`FolioSet`](baton_mem::FolioSet).
    pub fn preserve<T: Preservable>(&mut self, value: T) -> Result<Preserved<T>, Rejected<T>> {
        match self.record(&value) {
            Ok(()) => Ok(Preserved { value: ManuallyDrop::new(value), owner: self.id }),
            Err(error) => Err(Rejected { error, value }),
        }
    }

    /// Undoes [`Self::preserve`]. It panics if the handle is from another `Outgoing`.
    pub fn unpreserve<T: Preservable>(&mut self, preserved: Preserved<T>) -> T {
        self.assert_owns(&preserved);
        self.erase(preserved.get(), usize::MAX);
        ManuallyDrop::into_inner(preserved.value)
    }

    fn assert_owns<T>(&self, preserved: &Preserved<T>) {
        assert_eq!(preserved.owner, self.id, "another handover has preserved this");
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

    /// Preserves pages that have no handle.
    ///
    /// # Safety
    /// 1. The caller owns them.
    /// 2. If it succeeds, they are not freed before [`Self::unpreserve_range`].
    pub unsafe fn preserve_range(&mut self, span: Span) -> Result<(), Error> {
        self.check_span(span)?;
        self.ranges.try_reserve(1)?;
        self.record(&Raw::Range(self.memory, span))?;
        self.ranges.push(span);
        Ok(())
    }

    fn check_span(&self, span: Span) -> Result<(), Error> {
        let memory = self.memory;
        if memory.scratch().overlaps(span) {
            Err(Error::InScratch(span))
        } else if span.is_empty()
            || !memory.ram().spans().contains(span)
            || memory.free_pages_in(span) > 0
        {
            Err(Error::NotAllocated(span))
        } else {
            Ok(())
        }
    }

    /// Undoes [`Self::preserve_range`] of the very same range.
    pub fn unpreserve_range(&mut self, span: Span) -> Result<(), Error> {
        let at =
            self.ranges.iter().position(|range| *range == span).ok_or(Error::PartOfRange(span))?;
        self.ranges.swap_remove(at);
        self.erase(&Raw::Range(self.memory, span), usize::MAX);
        Ok(())
    }

    /// Preserves folios that have no handle, such as those that an index lists.
    ///
    /// # Safety
    /// 1. They are allocated RAM of this handover's memory, and the caller owns them.
    /// 2. If it succeeds, none is freed before [`Self::unpreserve_set`].
    pub unsafe fn preserve_set(&mut self, set: BlockSet) -> Result<(), Error> {
        self.record(&Raw::Set(self.memory, set))
    }

    /// Undoes [`Self::preserve_set`].
    ///
    /// # Safety
    /// 1. The caller preserved `set` in that way, in this handover.
    pub unsafe fn unpreserve_set(&mut self, set: BlockSet) {
        self.erase(&Raw::Set(self.memory, set), usize::MAX);
    }

    /// Creates the nodes that `set` needs, so that preserving it cannot run out of memory before
    /// the next [`Self::trim`].
    pub fn make_room(&mut self, set: BlockSet) -> Result<(), AllocError> {
        if !set.is_empty() {
            self.tree.add(set.and(0))?;
            self.note_tree_change();
        }
        Ok(())
    }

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
        if done > 0 {
            self.erase(value, done);
            self.tidy_after_failure(was_sealed);
        }
        Err(error)
    }

    fn record_set(&mut self, set: BlockSet) -> Result<(), Error> {
        let in_scratch = |span: Span| self.memory.scratch().overlaps(span);
        if set.is_empty() {
            return Ok(());
        }
        if in_scratch(set.hull()) && set.spans().any(in_scratch) {
            return Err(Error::InScratch(set.hull()));
        }
        if self.tree.view().overlaps(set) {
            return Err(Error::Overlap(set.hull()));
        }
        self.tree.add(set)?;
        self.note_tree_change();
        self.sums.tally.add(set);
        Ok(())
    }

    /// Removes the first `count` sets of `value`.
    fn erase(&mut self, value: &dyn Blocks, mut count: usize) {
        self.note_tree_change();
        let _ = value.for_each_set(self.memory.ram(), &mut |set| {
            if count > 0 {
                // If damage has cleared one of the bits, this mends it.
                if !self.tree.remove(set) {
                    self.tree.remove(self.tree.view().present(set));
                }
                self.sums.tally.subtract(set);
                count -= 1;
            }
            ControlFlow::Continue(())
        });
    }

    /// Frees the nodes of the tree that unpreserving has left empty.
    pub fn trim(&mut self) {
        self.note_tree_change();
        self.tree.prune();
    }

    /// Runs a change of several steps, which undoes them if it fails. The nodes that it has
    /// created are then freed, and a handover that was sealed is sealed again.
    pub fn attempt<T, E>(
        &mut self,
        change: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        let was_sealed = self.is_sealed();
        let outcome = change(self);
        if outcome.is_err() {
            self.tidy_after_failure(was_sealed);
        }
        outcome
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

    /// Checks that every block is allocated and outside scratch, and every blob is preserved.
    pub fn check(&self) -> Result<(), Error> {
        let fault = self.tree.walk_sets(|set| {
            set.spans().try_for_each(|span| {
                self.check_span(span).map_or_else(ControlFlow::Break, ControlFlow::Continue)
            })
        });
        fault.break_value().map_or(Ok(()), Err)?;
        self.subtrees.iter().try_for_each(|subtree| self.check_blob(subtree))
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        // Otherwise a loader, or a tool that searches RAM, would find a handover that is over.
        self.fdt[..DROPPED.len()].copy_from_slice(&DROPPED);
    }
}
