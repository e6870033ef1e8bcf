//! What recovery from a crash needs of KHO. A reader who is here for KHO alone can skip it.
//!
//! A kernel that starts must leave what it was handed as it is, in case it crashes and another
//! kernel needs it again: [`Incoming::borrow`]. And a kernel that has crashed leaves no handover,
//! but two trees that are sound at every instruction, and whatever it has told a
//! [`Witness`] about them: [`Validated::salvage`].

use alloc::vec::Vec;
use core::ops::ControlFlow;

use baton_mem::{BlockSet, Folio, Frame, Memory, PageAllocator, PhysMemory, Ram};

use crate::arrival::{Arrival, Validated, check_blob};
use crate::devicetree::DeviceTree;
use crate::error::Violation;
use crate::incoming::{Incoming, retire_fdt};
use crate::outgoing::Outgoing;
use crate::radix::{Census, RadixTree, View};
use crate::root::{self, Root, Subtree};
use crate::setup_data::Handover;
use crate::tree_walk::TreeWalk;
use crate::witness::{Audience, Witness};

/// One of the two handovers of a kernel, as its witness last heard of it.
#[derive(Clone, Debug, Default)]
pub struct Remains {
    /// The root of its tree, if it has one.
    pub tree: Option<Frame>,
    /// Its subtrees. One whose blob the tree does not list was on its way in or out.
    pub subtrees: Vec<Subtree>,
}

impl Remains {
    /// The subtrees whose blob the tree lists.
    pub fn sound(&self, memory: &dyn PhysMemory, ram: &Ram) -> Vec<Subtree> {
        let tree = View { memory, root: self.tree.map_or(0, Frame::addr), orders: u64::MAX };
        let check = |subtree: &Subtree| match check_blob(subtree, ram, tree) {
            Ok(()) => Some(subtree.clone()),
            Err(fault @ Violation::Checksum(_)) => {
                Some(Subtree { fault: Some(fault), ..subtree.clone() })
            }
            Err(_) => None,
        };
        self.subtrees.iter().filter_map(check).collect()
    }
}

impl Outgoing {
    /// From now on `witness` is told of each change to the subtrees.
    pub fn set_witness(&mut self, witness: Witness) {
        self.audience = Audience(Some(witness));
    }
}

impl Incoming {
    /// From now on `witness` is told before the tree's root goes away. Returns that root.
    pub fn set_witness(&mut self, witness: Witness) -> Option<Frame> {
        self.audience = Audience(Some(witness));
        self.tree.as_ref().map(RadixTree::root)
    }
}

impl Subtree {
    /// A subtree that a witness has noted, with the checksum that it had.
    pub fn noted(name: &str, addr: u64, size: u64, checksum: Option<u64>) -> Self {
        Self { checksum, ..Self::new(name, addr, size) }
    }

    /// The checksum that its blob arrived with, or was published with.
    pub fn checksum(&self) -> Option<u64> {
        self.checksum
    }
}

impl Validated {
    /// Checks what a crash has left of a kernel's `outgoing` and `incoming` handovers, as
    /// [`Arrival::validate`] checks a whole one. `handover` is that of the outgoing one.
    ///
    /// A relayed block may be in both. Two subtrees may have one name; then the
    /// outgoing one is found first. Only [`Incoming::borrow`] takes charge of both trees.
    pub fn salvage(
        memory: &dyn PhysMemory,
        ram: &Ram,
        allocator: &mut PageAllocator<'_>,
        handover: Handover,
        outgoing: Remains,
        incoming: Remains,
    ) -> Result<Self, Violation> {
        let root = outgoing.tree.ok_or(Violation::Null("the radix tree"))?.addr();
        let mut census = Census::default();
        let report = &mut ControlFlow::Break;
        let mut walk = TreeWalk { memory, ram, scratch: &handover.scratch, allocator, report };
        let mut take = |root: u64, taken: Option<View<'_>>| {
            let wanted =
                |set: BlockSet| taken.map_or(set, |tree| set.and(!tree.present(set).mask()));
            walk.take(root, taken.and(Some(&wanted)), &mut census).break_value().map_or(Ok(()), Err)
        };
        take(root, None)?;
        let first = View { memory, root, orders: 0 };
        incoming.tree.map_or(Ok(()), |second| take(second.addr(), Some(first)))?;

        let subtrees = [outgoing.sound(memory, ram), incoming.sound(memory, ram)].concat();

        // The FDT is only for show. Its page may have been half written.
        let fdt = root::render(root, &subtrees).or_else(|_| root::render(root, &[]));
        let fdt = DeviceTree::parse(&fdt.unwrap_or_default())?;
        let root = Root { fdt, tree: root, subtrees };
        Ok(Self {
            arrival: Arrival { handover, root, seal: None, amends: Default::default() },
            census,
            second_tree: incoming.tree,
        })
    }

    /// Those blocks of `set` that it has.
    pub fn listed(&self, memory: &dyn PhysMemory, set: BlockSet) -> BlockSet {
        let roots = [self.arrival.root.tree].into_iter().chain(self.second_tree.map(Frame::addr));
        set.and(
            roots.fold(0, |mask, root| mask | View { memory, root, orders: 0 }.present(set).mask()),
        )
    }
}

/// What a kernel was handed and has left untouched. Until this is dropped, nothing that is freed
/// is used again.
pub struct Loan {
    memory: &'static Memory,
    trees: [Option<RadixTree>; 2],
    fdt: Option<Folio>,
}

impl Incoming {
    /// Like [`Self::new`], but the handover in memory stays valid for as long as the loan lasts,
    /// because claims go to a copy of its tree. If there is no memory for that, `validated` comes
    /// back.
    ///
    /// # Safety
    /// 1. The terms of [`Self::new`] hold.
    #[expect(clippy::result_large_err, reason = "success is as large")]
    pub unsafe fn borrow(
        memory: &'static Memory,
        validated: Validated,
    ) -> Result<(Self, Loan), Validated> {
        let roots = [Frame::at(validated.arrival.root.tree), validated.second_tree];
        let orders = validated.census.order_bits();
        // SAFETY: validation took each node out of the allocator, once.
        let trees =
            roots.map(|root| root.map(|root| unsafe { RadixTree::from_raw(memory, root, orders) }));
        let copy = RadixTree::new(memory).and_then(|mut copy| {
            trees.iter().flatten().try_for_each(|tree| copy.merge(tree)).map(|()| copy)
        });
        let Ok(copy) = copy else {
            core::mem::forget(trees);
            return Err(validated);
        };
        memory.hold_frees();
        let (incoming, fdt) = Self::with_tree(memory, validated, copy);
        Ok((incoming, Loan { memory, trees, fdt }))
    }
}

impl Loan {
    /// Those blocks of `set` that were in the first tree, and those that were in the second.
    pub fn listed(&self, set: BlockSet) -> [BlockSet; 2] {
        self.trees
            .each_ref()
            .map(|tree| tree.as_ref().map_or(set.and(0), |tree| tree.view().present(set)))
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.memory.release_frees();
        if let Some(page) = self.fdt.take() {
            retire_fdt(page);
        }
    }
}
