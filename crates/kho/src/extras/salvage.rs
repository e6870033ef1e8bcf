//! What recovery from a crash needs of KHO.
//!
//! A crash can come at two times. If a kernel crashes while it starts, the one that replaces it
//! needs the same handover again, so that has to stay as it was: [`Validated::keep_original`]. A
//! kernel that crashes later leaves no handover at all. It leaves its outgoing and its incoming
//! radix tree, and what a [`ChangeListener`](crate::ChangeListener) has noted of them:
//! [`Arrival::after_crash`] and [`Validated::add_notes`] make a handover of that.

use alloc::vec::Vec;
use core::mem::{self, ManuallyDrop};
use core::ops::ControlFlow;

use baton_mem::{AllocError, BlockSet, Folio, Frame, Memory, PageAllocator, PhysMemory, Ram};

pub use super::deprecated::salvage::*;
use crate::abi::SEAL_NAME;
use crate::arrival::{Arrival, Validated, check_blob};
use crate::devicetree::DeviceTree;
use crate::error::Violation;
use crate::radix::{RadixTree, View};
use crate::rebuild::{Filter, Rebuild};
use crate::root::{self, Root, Subtree};
use crate::setup_data::Handover;

/// What a listener was last told of one of a kernel's two handovers.
#[derive(Clone, Debug, Default)]
pub struct HandoverNotes {
    /// The root of its radix tree, if it has one.
    pub tree: Option<Frame>,
    /// Its subtrees. One whose blob the tree does not list was just being added or removed.
    pub subtrees: Vec<Subtree>,
}

impl HandoverNotes {
    /// The subtrees whose blob the tree lists. One that does not match its checksum has a fault.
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

impl Subtree {
    /// A subtree that a listener has noted, with the checksum that it had.
    pub fn noted(name: &str, addr: u64, size: u64, checksum: Option<u64>) -> Self {
        Self { checksum, ..Self::new(name, addr, size) }
    }

    /// The checksum that its blob arrived with, or was published with.
    pub fn checksum(&self) -> Option<u64> {
        self.checksum
    }
}

impl Arrival {
    /// The outgoing `handover` of a kernel that has crashed, with the radix tree at `tree` and with
    /// no subtrees yet. Its root FDT is not read, because the crash may have come in the middle of
    /// a write to it.
    pub fn after_crash(handover: Handover, tree: Option<Frame>) -> Self {
        let tree = tree.map_or(0, Frame::addr);
        let root = Root { fdt: fdt_to_show(tree, &[]), addr: None, tree, subtrees: Vec::new() };
        Self { handover, root, seal: None, fixups: Default::default() }
    }
}

/// An FDT for a user to look at. It leaves the subtrees out if they cannot all be written.
fn fdt_to_show(tree: u64, subtrees: &[Subtree]) -> DeviceTree {
    let bytes = root::render(tree, subtrees).or_else(|_| root::render(tree, &[]));
    DeviceTree(bytes.expect("an FDT without subtrees can be written"))
}

/// Leaves out the blocks that a tree has.
struct NotIn<'a>(View<'a>);

impl Filter for NotIn<'_> {
    fn pick(&self, set: BlockSet) -> BlockSet {
        set.and(!self.0.present(set).mask())
    }
}

impl Validated {
    /// Completes a handover from [`Arrival::after_crash`]. It gets the subtrees of `outgoing`, and
    /// all that the kernel had left unclaimed in `incoming`. `allocator` is the one that has
    /// validated it.
    ///
    /// A block that was being relayed is in both trees, and is taken once. If two subtrees have the
    /// same name, the outgoing one is found first. Call [`Self::keep_original`] afterwards, since
    /// only that puts the second tree to use.
    pub fn add_notes(
        &mut self,
        memory: &dyn PhysMemory,
        ram: &Ram,
        allocator: &mut PageAllocator<'_>,
        outgoing: &HandoverNotes,
        incoming: &HandoverNotes,
    ) -> Result<(), Violation> {
        let Arrival { handover, root, .. } = &mut self.arrival;
        if let Some(tree) = incoming.tree {
            let mut rebuild = Rebuild {
                memory,
                ram,
                scratch: &handover.scratch,
                allocator,
                filter: Some(&NotIn(View { memory, root: root.tree, orders: 0 })),
                census: &mut self.census,
                report: &mut ControlFlow::Break,
            };
            rebuild.take_tree(tree.addr()).break_value().map_or(Ok(()), Err)?;
        }
        self.second_tree = incoming.tree;
        root.subtrees = [outgoing.sound(memory, ram), incoming.sound(memory, ram)].concat();
        root.fdt = fdt_to_show(root.tree, &root.subtrees);
        Ok(())
    }

    /// Where the handover starts, and its scratch regions.
    pub fn handover(&self) -> &Handover {
        self.arrival.handover()
    }

    /// The part of `set` that the handover lists.
    pub fn listed(&self, memory: &dyn PhysMemory, set: BlockSet) -> BlockSet {
        let roots = [self.arrival.root.tree].into_iter().chain(self.second_tree.map(Frame::addr));
        let masks = roots.map(|root| View { memory, root, orders: 0 }.present(set).mask());
        set.and(masks.fold(0, |all, mask| all | mask))
    }

    /// Keeps the handover valid in memory for as long as the result lives, so that another kernel
    /// can start from it. [`Incoming::new`](crate::Incoming::new) then gets a copy of the radix tree
    /// to claim from, and no page that is freed meanwhile is used again. If there is no memory for
    /// the copy, nothing has changed.
    ///
    /// # Safety
    /// 1. The terms of [`Incoming::new`](crate::Incoming::new) hold.
    pub unsafe fn keep_original(
        &mut self,
        memory: &'static Memory,
    ) -> Result<Original, AllocError> {
        let roots = [Frame::at(self.arrival.root.tree), self.second_tree];
        let orders = self.census.order_bits();
        // SAFETY: the validation took each node out of the allocator, once.
        let trees =
            roots.map(|root| root.map(|root| unsafe { RadixTree::from_raw(memory, root, orders) }));
        // A failure must not free the original.
        let trees = ManuallyDrop::new(trees);
        let mut copy = RadixTree::new(memory)?;
        for tree in trees.iter().flatten() {
            copy.merge(tree)?;
        }
        mem::take(&mut self.arrival.fixups).apply(&mut copy);
        memory.hold_frees();

        // The copy does not list the root FDT, so that `Incoming::new` leaves that page alone.
        let fdt = Frame::at(self.arrival.handover.fdt_addr).and_then(|it| copy.containing(it));
        let others = self.arrival.subtrees().iter().filter(|subtree| subtree.name != SEAL_NAME);
        let mut blobs = others.filter_map(Subtree::span);
        let fdt = fdt.filter(|block| {
            block.frame().addr() == self.arrival.handover.fdt_addr
                && !blobs.any(|blob| blob.overlap(block.span()).is_some())
                && copy.remove(*block)
        });
        // SAFETY: the block was in the tree, so it is allocated and has no other owner.
        let fdt = fdt.map(|block| unsafe { Folio::from_raw(memory, block) });
        (self.arrival.root.tree, self.second_tree) = (ManuallyDrop::new(copy).root().addr(), None);
        Ok(Original { memory, trees: ManuallyDrop::into_inner(trees), fdt })
    }

    /// Takes the blocks of `set` out of the handover if they are all there, and says whether they
    /// were. The caller owns them then.
    ///
    /// # Safety
    /// 1. [`Self::keep_original`] has succeeded with `memory`.
    pub unsafe fn claim(&mut self, memory: &'static Memory, set: BlockSet) -> bool {
        let root = Frame::at(self.arrival.root.tree).expect("the copy has a root");
        // SAFETY: the handover owns the copy, and this handle to it is not dropped.
        ManuallyDrop::new(unsafe { RadixTree::from_raw(memory, root, 0) }).remove(set)
    }
}

/// A handover that is kept as it came in. Dropping this frees its trees and its root FDT, and lets
/// the pages be used again that have been freed meanwhile.
pub struct Original {
    memory: &'static Memory,
    trees: [Option<RadixTree>; 2],
    fdt: Option<Folio>,
}

impl Original {
    /// The part of `set` that the first tree lists, and the part that the second lists. There is a
    /// second only after a crash: it has what the kernel that crashed had left unclaimed.
    pub fn listed(&self, set: BlockSet) -> [BlockSet; 2] {
        self.trees.each_ref().map(|tree| tree.as_ref().map_or(set.and(0), |tree| tree.present(set)))
    }
}

impl Drop for Original {
    fn drop(&mut self) {
        self.memory.release_frees();
        if let Some(page) = &mut self.fdt {
            // Without its magic number, a tool that searches RAM does not take it for a handover.
            page[..4].fill(0);
        }
    }
}
