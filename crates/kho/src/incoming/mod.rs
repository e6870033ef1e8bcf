//! The successor's side: handing out what came in, each block once.
//!
//! After the validation, every preserved block is in use as far as the allocator knows, but has no
//! owner yet. A subsystem looks up its blob by name, learns its addresses from that, and *restores*
//! each block, which makes it the owner.
//!
//! The predecessor's radix tree stays where it lies, and serves as the list of blocks that have no
//! owner yet. To *claim* a block is to clear its bit, and restoring is a claim that also gives a
//! handle. So nothing can be handed out twice, and the tree always says what is left.

mod ranges;
mod unclaimed;

use alloc::string::ToString;
use alloc::vec::Vec;

use baton_mem::{Block, BlockSet, DirectMap, Folio, Frame, Memory, PAGE_SIZE, PhysMemory};

use crate::abi::SEAL_NAME;
use crate::arrival::Validated;
use crate::claims::Claims;
use crate::devicetree::DeviceTree;
use crate::error::Error;
use crate::radix::{Census, RadixTree};
use crate::root::Subtree;
use crate::seal::SealState;

/// A valid handover in a running kernel. It owns each block until somebody claims it.
///
/// Dropping it leaks what is unclaimed; [`Self::discard`] frees that.
pub struct Incoming {
    memory: &'static Memory,
    /// Reads the blobs by their physical address.
    map: DirectMap<'static>,
    /// The blocks that nobody has claimed. It is `None` once the tree has been freed.
    pub(crate) tree: Option<RadixTree>,
    /// The subtrees that nobody has finished with.
    subtrees: Vec<Subtree>,
    /// These three only describe what came in, for a user who asks.
    fdt: DeviceTree,
    seal_state: SealState,
    arrived: Census,
    /// A kernel can pass what is unclaimed on to the next one. If it replaces one of the blobs by its
    /// own, this is the old blob's block, which is left out. As a rule it is empty.
    pub(crate) withheld: BlockSet,
    #[cfg(not(feature = "core-only"))]
    pub(crate) listener: Option<crate::ChangeListener>,
}

impl Incoming {
    /// Takes charge of a handover. The pages of the root FDT and of the seal have been read by now,
    /// so they are freed.
    ///
    /// # Safety
    /// 1. `memory` was made from the allocator that validated it, and no page that the validation
    ///    took has been freed.
    /// 2. The physical memory that was validated is the very RAM that `memory` maps, not a copy
    ///    or a dump, and its tree has not changed since.
    pub unsafe fn new(memory: &'static Memory, validated: Validated) -> Self {
        let Validated { arrival, census, .. } = validated;
        let root = Frame::at(arrival.root.tree).expect("the root was validated");
        // SAFETY: the validation took each node out of the allocator, once.
        let mut tree = unsafe { RadixTree::from_raw(memory, root, census.order_bits()) };
        arrival.fixups.apply(&mut tree);
        let mut incoming = Self {
            memory,
            // SAFETY: the view lends out unclaimed pages only, and claiming takes `&mut self`.
            map: unsafe { memory.view() },
            tree: Some(tree),
            seal_state: arrival.seal_state(),
            subtrees: arrival.root.subtrees,
            fdt: arrival.root.fdt,
            arrived: census,
            withheld: BlockSet::EMPTY,
            #[cfg(not(feature = "core-only"))]
            listener: None,
        };
        incoming.finish_subtree(SEAL_NAME);
        let fdt = Frame::at(arrival.handover.fdt_addr);
        if let Some(mut page) = fdt.and_then(|frame| incoming.restore_unshared(frame)) {
            // Without its magic number, a tool that searches RAM does not take it for a handover.
            page[..4].fill(0);
        }
        incoming
    }

    /// The memory that the handover lies in.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// The address and the size of the blob called `name`.
    pub fn retrieve_subtree(&self, name: &str) -> Result<&Subtree, Error> {
        match self.subtrees.iter().find(|subtree| subtree.name == name) {
            Some(Subtree { fault: Some(fault), .. }) => Err(fault.clone().into()),
            Some(subtree) if self.holds(subtree) => Ok(subtree),
            _ => Err(Error::NoSubtree(name.to_string())),
        }
    }

    /// Whether the pages of a subtree's blob are still unclaimed.
    pub(crate) fn holds(&self, subtree: &Subtree) -> bool {
        self.tree.as_ref().zip(subtree.span()).is_some_and(|(tree, span)| tree.view().covers(span))
    }

    /// The content of the blob called `name`, where it lies.
    pub fn blob(&self, name: &str) -> Result<&[u8], Error> {
        let subtree = self.retrieve_subtree(name)?;
        Ok(self.map.bytes(subtree.addr, subtree.size).expect("preserved memory is RAM"))
    }

    /// The unclaimed block that starts at `frame`. The tree knows its order.
    pub fn block_at(&self, frame: Frame) -> Result<Block, Error> {
        let block = self.tree.as_ref().and_then(|tree| tree.containing(frame));
        let block = block.ok_or(Error::NotPreserved(frame))?;
        if block.frame() == frame { Ok(block) } else { Err(Error::PartOfBlock(frame)) }
    }

    /// Takes back the block that starts at `frame`, with the order that it was preserved with. It
    /// is ordinary memory from now on, and has to be preserved again to survive another kexec.
    pub fn restore_folio(&mut self, frame: Frame) -> Result<Folio, Error> {
        let block = self.block_at(frame)?;
        // `block_at` has just found the block's bit, so this is sure to clear it.
        self.claim(block.into())?;
        // SAFETY: the block was in the tree, so it is allocated and has no other owner.
        Ok(unsafe { Folio::from_raw(self.memory, block) })
    }

    /// Takes back the block that starts at `frame`, and frees it.
    pub fn restore_free(&mut self, frame: Frame) -> Result<(), Error> {
        self.restore_folio(frame).map(drop)
    }

    /// Says that the subtree `name` has been read. Its blob is freed, unless it shares a block with
    /// other data.
    pub fn finish_subtree(&mut self, name: &str) {
        let Some(at) = self.subtrees.iter().position(|it| it.name == name) else { return };
        let subtree = self.subtrees.remove(at);
        let mut rest = subtree.span().filter(|_| subtree.addr.is_multiple_of(PAGE_SIZE));
        while let Some(pages) = rest.filter(|pages| !pages.is_empty())
            && let Some(folio) = self.restore_unshared(pages.start())
        {
            rest = Some(pages.split_at(folio.order().pages()).1);
        }
    }

    /// Restores the block at `frame`, unless the blob of a subtree that is still listed lies in it.
    fn restore_unshared(&mut self, frame: Frame) -> Option<Folio> {
        let block = self.block_at(frame).ok()?;
        let mut blobs = self.subtrees.iter().filter_map(Subtree::span);
        let is_shared = blobs.any(|blob| blob.overlap(block.span()).is_some());
        if is_shared { None } else { self.restore_folio(frame).ok() }
    }

    /// Frees the nodes of the tree that lead to no unclaimed block. Once all has been claimed, that
    /// is the whole tree, and nothing of the handover is left.
    pub fn trim(&mut self) {
        if self.tree.as_mut().is_some_and(RadixTree::prune) {
            self.take_tree();
        }
    }

    fn take_tree(&mut self) -> Option<RadixTree> {
        #[cfg(not(feature = "core-only"))]
        self.tell_listener_of_end();
        self.tree.take()
    }
}

impl Claims for Incoming {
    /// Clears the bits of `set` if they are all there, and says whether they were.
    #[inline]
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        Ok(self.tree.as_mut().map_or(set.is_empty(), |tree| tree.remove(set)))
    }
}
