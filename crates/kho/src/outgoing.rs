//! The predecessor's side: what the next kernel will get.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::mem::ManuallyDrop;
use core::ops::ControlFlow;

use baton_mem::{AllocError, BlockSet, Folio, Memory, Order, Ram, Span};
use zerocopy::FromBytes;

use crate::abi::{FDT_SIZE, SEAL_NAME, SEAL_OPEN, Seal};
use crate::checksum::Checksum;
use crate::devicetree::DeviceTree;
use crate::error::{Error, Rejected};
use crate::handover::Handover;
use crate::incoming::Incoming;
use crate::preserved::{Blocks, Preservable, Preserved, Visit};
use crate::radix::RadixTree;
use crate::root::{self, Subtree};
use crate::seal;

/// The handover that a kernel is putting together. A kernel has at most one.
///
/// A call that fails has changed nothing.
pub struct Outgoing {
    memory: &'static Memory,
    tree: RadixTree,
    fdt: Folio,
    fdt_size: usize,
    seal: Folio,
    subtrees: Vec<Subtree>,
    /// What [`Self::preserve_range`] has been given: the tree does not know where a range ends.
    ranges: Vec<Span>,
}

/// A blob that is preserved and has a name. Dropping the handle leaves it so.
#[derive(Debug)]
pub struct Published {
    name: String,
    blob: Preserved<Folio>,
}

impl Published {
    /// The blob's block, which may change until the handover is sealed.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.blob
    }
}

/// Memory without a handle, as the tree is to record it.
enum Raw {
    Set(BlockSet),
    Range(Span),
}

impl Blocks for Raw {
    fn for_each_set(&self, ram: &Ram, visit: Visit<'_>) -> ControlFlow<Error> {
        match *self {
            Self::Set(set) => visit(set),
            Self::Range(span) => ram.blocks(span).try_for_each(|block| visit(block.into())),
        }
    }
}

impl Outgoing {
    /// A handover that holds only its own FDT and seal.
    pub fn new(memory: &'static Memory) -> Result<Self, Error> {
        let mut outgoing = Self {
            memory,
            tree: RadixTree::new(memory)?,
            fdt: memory.alloc_zeroed(Order::PAGE)?,
            fdt_size: 0,
            seal: memory.alloc_zeroed(Order::PAGE)?,
            subtrees: Vec::new(),
            ranges: Vec::new(),
        };
        outgoing.tree.add(outgoing.fdt.block())?;
        outgoing.tree.add(outgoing.seal.block())?;
        seal_in(&mut outgoing.seal).init(memory.scratch());
        outgoing.add_subtree(SEAL_NAME, outgoing.seal.frame().addr(), size_of::<Seal>() as u64)?;
        Ok(outgoing)
    }

    /// The memory that it lies in.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// The record of preserved blocks.
    pub fn tree(&self) -> &RadixTree {
        &self.tree
    }

    /// The root FDT as it stands.
    pub fn fdt(&self) -> DeviceTree {
        DeviceTree::parse(&self.fdt).expect("this crate wrote it")
    }

    /// The subtrees, in the order in which they were added.
    pub fn subtrees(&self) -> &[Subtree] {
        &self.subtrees
    }

    /// A copy of the start of a blob: at most `limit` bytes.
    pub fn copy_blob(&self, name: &str, limit: u64) -> Result<Vec<u8>, Error> {
        let subtree = self.subtrees.iter().find(|subtree| subtree.name == name);
        let bytes = subtree.and_then(|subtree| {
            self.tree.view().memory.bytes(subtree.addr, subtree.size.min(limit))
        });
        bytes.map(<[u8]>::to_vec).ok_or_else(|| Error::NoSubtree(name.to_string()))
    }

    /// What a loader has to pass on. It never changes.
    pub fn handover(&self) -> Handover {
        Handover {
            fdt_addr: self.fdt.frame().addr(),
            fdt_size: FDT_SIZE,
            scratch: self.memory.scratch().clone(),
        }
    }

    /// Preserves a [`Folio`], [`Pages`](baton_mem::Pages) or a [`FolioSet`](baton_mem::FolioSet).
    pub fn preserve<T: Preservable>(&mut self, value: T) -> Result<Preserved<T>, Rejected<T>> {
        match self.record(&value) {
            Ok(()) => Ok(Preserved { value: ManuallyDrop::new(value), tree: self.tree.root() }),
            Err(error) => Err(Rejected { error, value }),
        }
    }

    /// Undoes [`Self::preserve`]. It panics if the handle is from another `Outgoing`.
    pub fn unpreserve<T: Preservable>(&mut self, preserved: Preserved<T>) -> T {
        assert_eq!(preserved.tree, self.tree.root(), "another handover has preserved this");
        self.erase(preserved.get(), usize::MAX);
        ManuallyDrop::into_inner(preserved.value)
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
    /// If it succeeds, the pages are not freed before [`Self::unpreserve_range`].
    pub unsafe fn preserve_range(&mut self, span: Span) -> Result<(), Error> {
        self.check_span(span)?;
        self.ranges.try_reserve(1)?;
        self.record(&Raw::Range(span))?;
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
        self.erase(&Raw::Range(span), usize::MAX);
        Ok(())
    }

    /// Preserves folios that have no handle, such as those that an index lists.
    ///
    /// # Safety
    /// The caller owns them and, if it succeeds, frees none before [`Self::unpreserve_set`].
    pub unsafe fn preserve_set(&mut self, set: BlockSet) -> Result<(), Error> {
        self.record(&Raw::Set(set))
    }

    /// Undoes [`Self::preserve_set`].
    ///
    /// # Safety
    /// The caller preserved `set` in that way.
    pub unsafe fn unpreserve_set(&mut self, set: BlockSet) {
        self.erase(&Raw::Set(set), usize::MAX);
    }

    fn record(&mut self, value: &dyn Blocks) -> Result<(), Error> {
        let (memory, tree) = (self.memory, &mut self.tree);
        let mut done = 0;
        let outcome = value.for_each_set(memory.ram(), &mut |set| {
            let in_scratch = |span: Span| memory.scratch().overlaps(span);
            if in_scratch(set.hull()) && set.spans().any(in_scratch) {
                return ControlFlow::Break(Error::InScratch(set.hull()));
            }
            if tree.view().overlaps(set) {
                return ControlFlow::Break(Error::Overlap(set.hull()));
            }
            if !set.is_empty()
                && let Err(error) = tree.add(set)
            {
                return ControlFlow::Break(error.into());
            }
            done += 1;
            ControlFlow::Continue(())
        });
        if done > 0 {
            self.open();
        }
        let ControlFlow::Break(error) = outcome else { return Ok(()) };
        if done > 0 {
            self.erase(value, done);
            self.trim();
        }
        Err(error)
    }

    /// Removes the first `count` sets of `value`.
    fn erase(&mut self, value: &dyn Blocks, mut count: usize) {
        self.open();
        let _ = value.for_each_set(self.memory.ram(), &mut |set| {
            if count > 0 {
                self.tree.remove(set);
                count -= 1;
            }
            ControlFlow::Continue(())
        });
    }

    /// Frees the nodes of the tree that unpreserving has left empty.
    pub fn trim(&mut self) {
        self.open();
        self.tree.prune();
    }

    /// Gives a name to a blob in preserved memory.
    pub fn add_subtree(&mut self, name: &str, addr: u64, size: u64) -> Result<(), Error> {
        self.add_subtrees(&[Subtree::new(name, addr, size)])
    }

    fn add_subtrees(&mut self, added: &[Subtree]) -> Result<(), Error> {
        for subtree in added {
            root::check_name(&subtree.name)?;
            if self.subtrees.iter().any(|own| own.name == subtree.name) {
                return Err(Error::DuplicateName(subtree.name.clone()));
            }
            self.check_blob(subtree)?;
        }
        self.set_subtrees([&self.subtrees, added].concat())
    }

    /// Takes a name out of the root FDT. The blob stays preserved.
    pub fn remove_subtree(&mut self, name: &str) -> Result<(), Error> {
        let removable = |subtree: &Subtree| subtree.name == name && name != SEAL_NAME;
        let mut subtrees = self.subtrees.clone();
        subtrees.remove(
            subtrees
                .iter()
                .position(removable)
                .ok_or_else(|| Error::NoSubtree(name.to_string()))?,
        );
        self.set_subtrees(subtrees)
    }

    fn set_subtrees(&mut self, subtrees: Vec<Subtree>) -> Result<(), Error> {
        let bytes = root::render(self.tree.root().addr(), &subtrees)?;
        self.open();
        self.fdt[..self.fdt_size].fill(0);
        self.fdt[..bytes.len()].copy_from_slice(&bytes);
        self.fdt_size = bytes.len();
        self.subtrees = subtrees;
        Ok(())
    }

    fn check_blob(&self, subtree: &Subtree) -> Result<(), Error> {
        let preserved = subtree.span().is_some_and(|span| self.tree.view().covers(span));
        if preserved { Ok(()) } else { Err(Error::BlobNotPreserved(subtree.name.clone())) }
    }

    /// Copies `blob` to preserved memory and gives it a name.
    pub fn publish(&mut self, name: &str, blob: &[u8]) -> Result<Published, Error> {
        let mut copy = self.alloc_preserve(blob.len() as u64)?;
        copy[..blob.len()].copy_from_slice(blob);
        if let Err(error) = self.add_subtree(name, copy.get().frame().addr(), blob.len() as u64) {
            self.unpreserve_free(copy);
            self.trim();
            return Err(error);
        }
        Ok(Published { name: name.to_string(), blob: copy })
    }

    /// Undoes [`Self::publish`].
    pub fn withdraw(&mut self, published: Published) {
        // It fails only if the owner has removed the name already.
        let _ = self.remove_subtree(&published.name);
        self.unpreserve_free(published.blob);
    }

    /// Passes on every block and subtree of `incoming` that nobody has claimed, untouched.
    #[expect(clippy::result_large_err, reason = "success is as large")]
    pub fn relay(&mut self, incoming: Incoming) -> Result<Preserved<Incoming>, Rejected<Incoming>> {
        let relayed = self.preserve(incoming)?;
        match self.add_subtrees(&relayable(relayed.get())) {
            Ok(()) => Ok(relayed),
            Err(error) => {
                let value = self.unpreserve(relayed);
                self.trim();
                Err(Rejected { error, value })
            }
        }
    }

    /// Undoes [`Self::relay`].
    pub fn unrelay(&mut self, relayed: Preserved<Incoming>) -> Incoming {
        for subtree in relayable(relayed.get()) {
            let _ = self.remove_subtree(&subtree.name);
        }
        self.unpreserve(relayed)
    }

    /// Takes the checksums. Call it last before the jump. Unless the tree or the FDT has changed
    /// since the last call, it reads only the blobs.
    pub fn seal(&mut self) -> Result<(), Error> {
        if !seal_in(&mut self.seal).is_closed() {
            self.subtrees.iter().try_for_each(|subtree| self.check_blob(subtree))?;
            let mut sum = Checksum::default();
            self.tree.for_each_step(|step| seal::add_step(&mut sum, step));
            let seal = seal_in(&mut self.seal);
            seal.tree = sum.get().into();
            seal.fdt = Checksum::of(&self.fdt[..self.fdt_size]).into();
        }
        for (index, subtree) in self.subtrees.iter().enumerate() {
            let sum = subtree
                .sealed_sum
                .unwrap_or_else(|| seal::blob_sum(self.tree.view().memory, subtree));
            seal_in(&mut self.seal).blobs[index] = sum.into();
        }
        seal_in(&mut self.seal).close();
        Ok(())
    }

    fn open(&mut self) {
        seal_in(&mut self.seal).state = SEAL_OPEN.into();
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
        // Otherwise a tool that searches RAM would find a handover that is over.
        self.fdt[..4].fill(0);
    }
}

fn seal_in(page: &mut Folio) -> &mut Seal {
    Seal::mut_from_prefix(page).expect("a seal fits in a page").0
}

/// A subtree whose blob is not preserved has nothing to pass on.
fn relayable(incoming: &Incoming) -> Vec<Subtree> {
    incoming.subtrees().filter(|subtree| incoming.holds(subtree)).cloned().collect()
}
