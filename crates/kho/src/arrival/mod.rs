//! The successor's side: checking a handover before anything acts on it.
//!
//! A handover is only a claim. It may come from a kernel with a bug, or a bit may have flipped, and
//! a successor that believed it could overwrite the only copy of some data. So all of it is checked
//! first, and nothing here writes to what it reads. The check has two steps:
//!
//! 1. [`Arrival::read`] finds the scratch regions and the root FDT. The kernel can now build a page
//!    allocator, since it knows where it may put the allocator's own data.
//! 2. [`Arrival::validate`] walks the radix tree, and takes all that it lists out of that allocator.

mod detached;
mod fixups;

use alloc::boxed::Box;
use core::ops::ControlFlow;

use baton_mem::{Frame, PageAllocator, PhysMemory, Ram};

use self::fixups::Fixups;
use crate::abi::{Checksum, Seal};
use crate::error::Violation;
use crate::radix::{Census, View};
use crate::rebuild::Rebuild;
use crate::root::{Root, Subtree};
use crate::seal::{self, SealState};
use crate::setup_data::{Handover, scratch_array};

/// Why a handover cannot be used as a whole. The kernel then leaves all memory outside scratch
/// alone, so that another kernel can try again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The cause.
    pub violation: Violation,
    /// The handover, if its scratch regions can be trusted. Only then can another kernel be loaded.
    pub handover: Option<Handover>,
}

/// A handover whose scratch regions and root FDT are sound. Its radix tree is not checked yet.
pub struct Arrival {
    pub(crate) handover: Handover,
    pub(crate) root: Root,
    pub(crate) seal: Option<Box<Seal>>,
    /// Corrections for two mistakes that Linux makes when it lists a `reserve_mem` region. After a hop
    /// from Baton there are none, and each use of this field does nothing.
    pub(crate) fixups: Fixups,
}

/// A sound handover, all of whose pages the allocator knows to be in use.
/// [`Incoming::new`](crate::Incoming::new) puts it to use.
pub struct Validated {
    pub(crate) arrival: Arrival,
    /// How many blocks of each order it has.
    pub(crate) census: Census,
    #[cfg(not(feature = "core-only"))]
    pub(crate) second_tree: Option<Frame>,
}

impl Arrival {
    /// Reads the handover in the `setup_data` list at the address `setup_data`, if there is one.
    pub fn read(
        memory: &dyn PhysMemory,
        ram: &Ram,
        setup_data: u64,
    ) -> Result<Option<Self>, Refusal> {
        let found = match Handover::find(memory, ram, setup_data) {
            Ok(handover) => handover.map(|handover| Self::of(memory, handover)).transpose(),
            Err(violation) => Err(Refusal { violation, handover: None }),
        };
        // If the scratch array is damaged, the seal has a second copy of it.
        found.map_err(|Refusal { violation, handover }| {
            let handover = handover.or_else(|| detached::from_seal(memory, ram, setup_data));
            Refusal { violation, handover }
        })
    }

    /// Reads the root FDT and the seal of `handover`.
    pub fn of(memory: &dyn PhysMemory, handover: Handover) -> Result<Self, Refusal> {
        let arrival = Self::read_fdt(memory, handover.clone())
            .map_err(|violation| Refusal { violation, handover: Some(handover) })?;
        if let Some(seal) = &arrival.seal
            && !scratch_array(&arrival.handover.scratch).eq(seal.regions().iter().copied())
        {
            let violation = Violation::Structure("the scratch array differs from the seal's copy");
            return Err(Refusal { violation, handover: None });
        }
        Ok(arrival)
    }

    fn read_fdt(memory: &dyn PhysMemory, handover: Handover) -> Result<Self, Violation> {
        let root = Root::read(memory, handover.fdt_addr, handover.fdt_size)?;
        let seal = seal::find(memory, &root.subtrees)?;
        Ok(Self { handover, root, seal, fixups: Fixups::default() })
    }

    /// Where the handover starts, and its scratch regions.
    pub fn handover(&self) -> &Handover {
        &self.handover
    }

    /// The subtrees. Their faults are known only after [`Self::validate`] or [`Self::survey`].
    pub fn subtrees(&self) -> &[Subtree] {
        &self.root.subtrees
    }

    /// Whether the handover has checksums.
    pub fn seal_state(&self) -> SealState {
        match &self.seal {
            None => SealState::Absent,
            Some(seal) if seal.is_closed() => SealState::Closed,
            Some(_) => SealState::Open,
        }
    }

    /// Checks the radix tree, and takes its nodes and blocks out of `allocator`. That is a new one,
    /// built with this handover's scratch regions, in which all is free but the kernel itself.
    ///
    /// After a refusal any page outside scratch may hold data, so `allocator` has none of them free.
    pub fn validate(
        mut self,
        memory: &dyn PhysMemory,
        ram: &Ram,
        allocator: &mut PageAllocator<'_>,
    ) -> Result<Validated, Refusal> {
        // The last argument turns each violation into a `Break`, so the survey stops at the first.
        match self.survey(memory, ram, allocator, &mut ControlFlow::Break) {
            ControlFlow::Continue(census) => Ok(Validated {
                arrival: self,
                census,
                #[cfg(not(feature = "core-only"))]
                second_tree: None,
            }),
            ControlFlow::Break(violation) => {
                // `false` selects all pages outside scratch.
                allocator.take_all(false);
                Err(Refusal { violation, handover: Some(self.handover) })
            }
        }
    }

    /// Does the work of [`Self::validate`], and shows each violation to `report`, which decides
    /// whether to go on. That way a tool can list all that is wrong with a handover.
    pub fn survey(
        &mut self,
        memory: &dyn PhysMemory,
        ram: &Ram,
        allocator: &mut PageAllocator<'_>,
        report: &mut dyn FnMut(Violation) -> ControlFlow<Violation>,
    ) -> ControlFlow<Violation, Census> {
        let mut census = Census::default();
        let mut rebuild = Rebuild {
            memory,
            ram,
            scratch: &self.handover.scratch,
            allocator,
            filter: self.fixups.filter(),
            census: &mut census,
            report,
        };
        let tree_checksum = rebuild.take_tree(self.root.tree)?;
        // Linux leaves a few pages out of its tree that hold data.
        self.fixups.take_last_pages(allocator);

        let seal = self.seal.as_deref().filter(|seal| seal.is_closed());
        if seal.is_some_and(|seal| seal.fdt != Checksum::of(&self.root.fdt.0)) {
            report(Violation::Checksum("the FDT"))?;
        }
        if seal.is_some_and(|seal| seal.tree != tree_checksum) {
            report(Violation::Checksum("the radix tree"))?;
        }

        // The FDT and the blobs are safe from the allocator only if the tree lists them.
        let tree = View { memory, root: self.root.tree, orders: census.order_bits() };
        if let Some(fdt) = self.root.addr
            && Frame::at(fdt).and_then(|frame| tree.containing(frame)).is_none()
        {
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

/// Checks that the blob of `subtree` lies in memory that `tree` lists, and matches its checksum.
pub(crate) fn check_blob(subtree: &Subtree, ram: &Ram, tree: View<'_>) -> Result<(), Violation> {
    const WHAT: &str = "its blob";
    if subtree.addr == 0 {
        return Err(Violation::Null(WHAT));
    }
    let span = subtree.span().filter(|span| ram.spans().contains(*span));
    if !tree.covers(span.ok_or(Violation::OutsideRam(WHAT, subtree.addr))?) {
        return Err(Violation::NotPreserved(WHAT, subtree.addr));
    }
    if subtree.checksum.is_some_and(|sum| sum != seal::checksum_in(tree.memory, subtree)) {
        return Err(Violation::Checksum(WHAT));
    }
    Ok(())
}
