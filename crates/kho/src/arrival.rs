//! Checking a handover before anything acts on it. Nothing here writes to what it reads.
//!
//! Each node and block is taken out of the new page allocator as the walk meets it. That one pass
//! rebuilds the allocator and finds overlaps, shared pointers and cycles, which are all a page
//! that is taken twice. It also bounds the work by the size of RAM.

use alloc::boxed::Box;
use core::ops::ControlFlow;

use baton_mem::{BlockSet, Frame, PageAllocator, PhysMemory, Ram, Scratch, SpanSet};

use crate::abi::{Checksum, FDT_SIZE, Seal};
use crate::amends::Amends;
use crate::devicetree::DeviceTree;
use crate::error::Violation;
use crate::radix::{Census, View};
use crate::root::{Root, Subtree};
use crate::seal::{self, SealState};
use crate::setup_data::{Handover, scratch_array};
use crate::subtree::memblock;
use crate::tree_walk::TreeWalk;

/// A handover that cannot be used as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The cause.
    pub violation: Violation,
    /// The handover, if trustworthy scratch regions are known. Then it can be passed on.
    pub handover: Option<Handover>,
}

/// A handover whose scratch regions and root FDT are sound. Its tree is not checked yet.
pub struct Arrival {
    pub(crate) handover: Handover,
    pub(crate) root: Root,
    pub(crate) seal: Option<Box<Seal>>,
    pub(crate) amends: Amends,
}

impl Arrival {
    /// Reads the handover in the `setup_data` list, if there is one.
    pub fn read(
        memory: &dyn PhysMemory,
        ram: &Ram,
        setup_data: u64,
    ) -> Result<Option<Self>, Refusal> {
        let found = Handover::find(memory, ram, setup_data)
            .map_err(|violation| Refusal { violation, handover: None });
        found
            .and_then(|found| found.map(|handover| Self::of(memory, handover)).transpose())
            .map_err(|refusal| Refusal {
                handover: refusal
                    .handover
                    .or_else(|| Self::sealed_handover(memory, ram, setup_data)),
                ..refusal
            })
    }

    /// The handover with the seal's copy of the scratch array, for when its own is damaged.
    #[cold]
    fn sealed_handover(memory: &dyn PhysMemory, ram: &Ram, setup_data: u64) -> Option<Handover> {
        let fdt = Frame::at(Handover::find_data(memory, setup_data).ok()??.fdt_addr.get())?;
        let arrival = Self::detached(memory, ram, fdt, Scratch::default()).ok()?;
        (arrival.seal_state() == SealState::Closed).then_some(arrival.handover)
    }

    /// Reads the root FDT and the seal of `handover`.
    pub fn of(memory: &dyn PhysMemory, handover: Handover) -> Result<Self, Refusal> {
        let arrival = Self::unchecked_scratch(memory, handover.clone())
            .map_err(|violation| Refusal { violation, handover: Some(handover) })?;
        let same_scratch = |seal: &Seal| {
            scratch_array(&arrival.handover.scratch).eq(seal.regions().iter().copied())
        };
        if !arrival.seal.as_deref().is_none_or(same_scratch) {
            let violation = Violation::Structure("the scratch array differs from the seal's copy");
            return Err(Refusal { violation, handover: None });
        }
        Ok(arrival)
    }

    /// Reads a root FDT that is attached to no boot yet. Its scratch regions are those of the
    /// seal, or else `scratch`.
    pub fn detached(
        memory: &dyn PhysMemory,
        ram: &Ram,
        fdt: Frame,
        scratch: Scratch,
    ) -> Result<Self, Violation> {
        let handover = Handover { fdt_addr: fdt.addr(), fdt_size: FDT_SIZE, scratch };
        let mut arrival = Self::unchecked_scratch(memory, handover)?;
        if let Some(seal) = &arrival.seal {
            arrival.handover.scratch = Handover::check_scratch(seal.regions(), ram)?;
        }
        Ok(arrival)
    }

    fn unchecked_scratch(memory: &dyn PhysMemory, handover: Handover) -> Result<Self, Violation> {
        let root = Root::read(memory, handover.fdt_addr, handover.fdt_size)?;
        Ok(Self {
            seal: seal::find(memory, &root.subtrees)?,
            handover,
            root,
            amends: Amends::default(),
        })
    }

    /// Where it starts, and its scratch regions.
    pub fn handover(&self) -> &Handover {
        &self.handover
    }

    /// The root FDT.
    pub fn fdt(&self) -> &DeviceTree {
        &self.root.fdt
    }

    /// Its subtrees. Their faults are known only after [`Self::validate`] or [`Self::survey`].
    pub fn subtrees(&self) -> &[Subtree] {
        &self.root.subtrees
    }

    /// Whether it has checksums.
    pub fn seal_state(&self) -> SealState {
        match &self.seal {
            None => SealState::Absent,
            Some(seal) if seal.is_closed() => SealState::Closed,
            Some(_) => SealState::Open,
        }
    }

    /// Keeps each `reserve_mem` region that Linux has handed over, unless it has a page in `loaded`,
    /// the memory that the loader has written. Scratch is cut back around a region that lies in it.
    pub fn allow_for_linux(&mut self, memory: &dyn PhysMemory, loaded: &SpanSet) {
        let regions = self
            .subtrees()
            .iter()
            .find(|subtree| subtree.name == memblock::NAME && self.seal.is_none());
        if let Some(blob) = regions.and_then(|subtree| memory.bytes(subtree.addr, subtree.size)) {
            self.amends = Amends::new(blob, &mut self.handover.scratch, loaded);
        }
    }

    /// Checks the tree and takes its nodes and blocks out of `allocator`, which was built with
    /// this handover's scratch regions.
    ///
    /// After a refusal, no page outside scratch is known to be free, so `allocator` has none.
    pub fn validate(
        mut self,
        memory: &dyn PhysMemory,
        ram: &Ram,
        allocator: &mut PageAllocator<'_>,
    ) -> Result<Validated, Refusal> {
        match self.survey(memory, ram, allocator, &mut ControlFlow::Break) {
            ControlFlow::Continue(census) => {
                Ok(Validated { arrival: self, census, second_tree: None })
            }
            ControlFlow::Break(violation) => {
                allocator.take_all(false);
                Err(Refusal { violation, handover: Some(self.handover) })
            }
        }
    }

    /// Like [`Self::validate`], but it goes on past each violation for as long as `report` says so.
    pub fn survey(
        &mut self,
        memory: &dyn PhysMemory,
        ram: &Ram,
        allocator: &mut PageAllocator<'_>,
        report: &mut dyn FnMut(Violation) -> ControlFlow<Violation>,
    ) -> ControlFlow<Violation, Census> {
        let seal = self.seal.as_deref().filter(|seal| seal.is_closed());
        let mut census = Census::default();
        let mut walk = TreeWalk { memory, ram, scratch: &self.handover.scratch, allocator, report };
        let kept: &dyn Fn(BlockSet) -> BlockSet = &|set| self.amends.kept(set);
        let sum =
            walk.take(self.root.tree, self.amends.has_losses().then_some(kept), &mut census)?;
        self.amends.take_tails(allocator);
        if seal.is_some_and(|seal| seal.fdt != Checksum::of(&self.root.fdt.0)) {
            report(Violation::Checksum("the FDT"))?;
        }
        if seal.is_some_and(|seal| seal.tree != sum) {
            report(Violation::Checksum("the radix tree"))?;
        }
        let tree = View { memory, root: self.root.tree, orders: census.order_bits() };
        let fdt = self.handover.fdt_addr;
        if Frame::at(fdt).and_then(|frame| tree.containing(frame)).is_none() {
            report(Violation::NotPreserved("the FDT", fdt))?;
        }
        for (index, subtree) in self.root.subtrees.iter_mut().enumerate() {
            subtree.checksum = seal.map(|seal| seal.blobs[index].get());
            if subtree.fault.is_none() {
                subtree.fault = check_blob(subtree, ram, tree).err();
            }
        }
        ControlFlow::Continue(census)
    }
}

pub(crate) fn check_blob(subtree: &Subtree, ram: &Ram, tree: View<'_>) -> Result<(), Violation> {
    const WHAT: &str = "its blob";
    if subtree.addr == 0 {
        return Err(Violation::Null(WHAT));
    }
    let span = subtree.span().filter(|span| ram.spans().contains(*span));
    if !tree.covers(span.ok_or(Violation::OutsideRam(WHAT, subtree.addr))?) {
        return Err(Violation::NotPreserved(WHAT, subtree.addr));
    }
    match subtree.checksum {
        Some(sum) if sum != seal::blob_sum(tree.memory, subtree) => Err(Violation::Checksum(WHAT)),
        _ => Ok(()),
    }
}

/// A sound handover whose pages the allocator knows. [`Incoming::new`](crate::Incoming::new)
/// puts it to use.
pub struct Validated {
    pub(crate) arrival: Arrival,
    pub(crate) census: Census,
    /// Only [`Self::salvage`] finds one.
    #[cfg_attr(not(feature = "extras"), expect(dead_code))]
    pub(crate) second_tree: Option<Frame>,
}
