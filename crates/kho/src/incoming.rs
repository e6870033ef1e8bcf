//! The successor's side: what came in, until somebody claims it.
//!
//! The predecessor's tree is kept where it lies and serves as the record of unclaimed blocks.
//! Restoring clears a bit, so nothing is handed out twice, and what is left can be relayed.

use alloc::string::ToString;
use alloc::vec::Vec;
use core::ops::ControlFlow;

use baton_mem::{Block, BlockSet, Folio, Frame, Memory, PAGE_SIZE, Pages, PhysMemory, Span};

use crate::abi::SEAL_NAME;
use crate::arrival::Validated;
use crate::claims::Claims;
use crate::devicetree::DeviceTree;
use crate::error::Error;
use crate::radix::{Census, RadixTree};
use crate::root::Subtree;
use crate::seal::SealState;
use crate::witness::Audience;

/// A valid handover. A kernel has one exactly if Linux's `is_kho_boot` would be true.
///
/// Dropping it leaks what is unclaimed; [`Self::discard`] frees that.
pub struct Incoming {
    memory: &'static Memory,
    pub(crate) map: baton_mem::DirectMap<'static>,
    fdt: DeviceTree,
    seal_state: SealState,
    arrived: Census,
    /// `None` once everything is claimed.
    pub(crate) tree: Option<RadixTree>,
    /// Those that nobody has finished with.
    subtrees: Vec<Subtree>,
    pub(crate) audience: Audience,
    /// See [`Self::withhold`].
    pub(crate) withheld: Option<Block>,
}

impl Incoming {
    /// Takes charge of a handover. The root FDT's page and the seal's are freed.
    ///
    /// # Safety
    /// 1. `memory` was made from the allocator that validated it, and no page that the validation
    ///    took has been freed.
    /// 2. The physical memory that was validated is the very RAM that `memory` maps, not a copy
    ///    or a dump, and its tree has not changed since.
    pub unsafe fn new(memory: &'static Memory, validated: Validated) -> Self {
        let root = Frame::at(validated.arrival.root.tree).expect("the root was validated");
        // SAFETY: validation took each node out of the allocator, once.
        let tree = unsafe { RadixTree::from_raw(memory, root, validated.census.order_bits()) };
        let (incoming, fdt) = Self::with_tree(memory, validated, tree);
        if let Some(page) = fdt {
            retire_fdt(page);
        }
        incoming
    }

    /// The handover whose blocks `tree` lists, and the page of its root FDT.
    pub(crate) fn with_tree(
        memory: &'static Memory,
        Validated { arrival, census, .. }: Validated,
        mut tree: RadixTree,
    ) -> (Self, Option<Folio>) {
        arrival.amends.apply(&mut tree);
        let mut incoming = Self {
            memory,
            // SAFETY: the view lends out unclaimed pages only, and claiming takes `&mut self`.
            map: unsafe { memory.view() },
            seal_state: arrival.seal_state(),
            fdt: arrival.root.fdt,
            tree: Some(tree),
            arrived: census,
            subtrees: arrival.root.subtrees,
            audience: Audience::default(),
            withheld: None,
        };
        incoming.finish_subtree(SEAL_NAME);
        let fdt =
            Frame::at(arrival.handover.fdt_addr).and_then(|page| incoming.restore_unshared(page));
        (incoming, fdt)
    }

    fn take_tree(&mut self) -> Option<RadixTree> {
        self.audience.tell(None, &[]);
        self.tree.take()
    }

    /// The memory that it lies in.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// The root FDT as it came in.
    pub fn fdt(&self) -> &DeviceTree {
        &self.fdt
    }

    /// Whether it had checksums.
    pub fn seal_state(&self) -> SealState {
        self.seal_state
    }

    /// The blocks that came in.
    pub fn arrived(&self) -> &Census {
        &self.arrived
    }

    /// The blocks that nobody has claimed.
    pub fn unclaimed(&self) -> Census {
        self.tree.as_ref().map(RadixTree::census).unwrap_or_default()
    }

    /// Visits those blocks, until `visit` breaks.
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

    pub(crate) fn holds(&self, subtree: &Subtree) -> bool {
        self.tree.as_ref().zip(subtree.span()).is_some_and(|(tree, span)| tree.view().covers(span))
    }

    /// The address and size of a blob.
    pub fn retrieve_subtree(&self, name: &str) -> Result<&Subtree, Error> {
        let found = self.subtrees.iter().find(|subtree| subtree.name == name);
        match found {
            Some(Subtree { fault: Some(fault), .. }) => Err(fault.clone().into()),
            Some(subtree) if self.holds(subtree) => Ok(subtree),
            _ => Err(Error::NoSubtree(name.to_string())),
        }
    }

    /// The content of a blob, where it lies.
    pub fn blob(&self, name: &str) -> Result<&[u8], Error> {
        let subtree = self.retrieve_subtree(name)?;
        Ok(self.map.bytes(subtree.addr, subtree.size).expect("preserved memory is RAM"))
    }

    /// Says that a subtree has been read. Its blob is freed, unless it shares a block.
    pub fn finish_subtree(&mut self, name: &str) {
        let Some(at) = self.subtrees.iter().position(|subtree| subtree.name == name) else {
            return;
        };
        let subtree = self.subtrees.remove(at);
        let Some(mut rest) = subtree.span().filter(|_| subtree.addr.is_multiple_of(PAGE_SIZE))
        else {
            return;
        };
        while !rest.is_empty()
            && let Some(folio) = self.restore_unshared(rest.start())
        {
            rest = rest.split_at(folio.order().pages()).1;
        }
    }

    /// Takes a subtree's name out of what a relay passes on. Its pages stay unclaimed.
    pub fn forget_subtree(&mut self, name: &str) {
        self.subtrees.retain(|subtree| subtree.name != name);
    }

    /// Restores the block at `frame`, unless another subtree's blob lies in it.
    fn restore_unshared(&mut self, frame: Frame) -> Option<Folio> {
        let block = self.block_at(frame).ok()?;
        let shared = self
            .subtrees
            .iter()
            .filter_map(Subtree::span)
            .any(|blob| blob.overlap(block.span()).is_some());
        if shared { None } else { self.restore_folio(frame).ok() }
    }

    /// Takes back the block that starts at `frame`, with the order that it was preserved with.
    pub fn restore_folio(&mut self, frame: Frame) -> Result<Folio, Error> {
        let block = self.block_at(frame)?;
        self.claim(block.into())?;
        // SAFETY: the block was in the tree, so it is allocated and has no other owner.
        Ok(unsafe { Folio::from_raw(self.memory, block) })
    }

    /// Takes back the block that starts at `frame`, and frees it.
    pub fn restore_free(&mut self, frame: Frame) -> Result<(), Error> {
        self.restore_folio(frame).map(drop)
    }

    /// Takes back a range of pages, which can then be freed one by one.
    pub fn restore_pages(&mut self, span: Span) -> Result<Pages, Error> {
        if span.is_empty() {
            return Err(baton_mem::AllocError::BadSize.into());
        }
        let missing = self.transaction(|claims| {
            claims.claim_span(span)?.map_or(Ok(()), |frame| Err(Error::NotPreserved(frame)))
        });
        match missing {
            // SAFETY: every page was in the tree, so it is allocated and has no other owner.
            Ok(()) => Ok(unsafe { Pages::from_raw(self.memory, span) }),
            Err(Error::NotPreserved(frame)) if self.containing(frame).is_some() => {
                Err(Error::PartOfBlock(frame))
            }
            Err(error) => Err(error),
        }
    }

    /// Runs `restore`. If it fails, all that it has claimed is unclaimed again.
    pub(crate) fn transaction<T>(
        &mut self,
        restore: impl FnOnce(&mut dyn Claims) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut journal = Journal { incoming: self, claimed: Vec::new() };
        let result = restore(&mut journal)?;
        journal.claimed.clear();
        Ok(result)
    }

    /// Runs `check`, and then unclaims all that it has claimed.
    pub(crate) fn rehearse<T>(
        &mut self,
        check: impl FnOnce(&mut dyn Claims) -> Result<T, Error>,
    ) -> Result<T, Error> {
        check(&mut Journal { incoming: self, claimed: Vec::new() })
    }

    /// Undoes a [`Claims::claim`].
    ///
    /// # Safety
    /// 1. The caller claimed `set` from this handover, since the last [`Self::trim`].
    /// 2. It has not freed any of it, and keeps no handle or reference to it.
    pub unsafe fn unclaim(&mut self, set: BlockSet) {
        if let Some(tree) = self.tree.as_mut().filter(|_| !set.is_empty()) {
            tree.add(set).expect("claiming leaves the nodes in place");
        }
    }

    /// Frees the nodes of the tree that lead to no unclaimed block.
    pub fn trim(&mut self) {
        if self.tree.as_mut().is_some_and(RadixTree::prune) {
            self.take_tree();
        }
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

    fn containing(&self, frame: Frame) -> Option<Block> {
        self.tree.as_ref()?.containing(frame)
    }

    /// The unclaimed block that starts at `frame`.
    pub fn block_at(&self, frame: Frame) -> Result<Block, Error> {
        let block = self.containing(frame).ok_or(Error::NotPreserved(frame))?;
        if block.frame() == frame { Ok(block) } else { Err(Error::PartOfBlock(frame)) }
    }
}

/// Frees the page of a root FDT. A tool that searches RAM is not to find a handover that is over.
pub(crate) fn retire_fdt(mut page: Folio) {
    page[..4].fill(0);
}

/// A claim gives the caller the blocks, but no handle.
impl Claims for Incoming {
    #[inline]
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        Ok(self.tree.as_mut().map_or(set.is_empty(), |tree| tree.remove(set)))
    }
}

/// Claims that are undone when it is dropped.
struct Journal<'a> {
    incoming: &'a mut Incoming,
    claimed: Vec<BlockSet>,
}

impl Claims for Journal<'_> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        self.claimed.try_reserve(1)?;
        let claimed = self.incoming.claim(set)?;
        self.claimed.extend(claimed.then_some(set));
        Ok(claimed)
    }
}

impl Drop for Journal<'_> {
    fn drop(&mut self) {
        for set in &self.claimed {
            // SAFETY: the journal claimed these, and whoever asked for them has given up.
            unsafe { self.incoming.unclaim(*set) };
        }
    }
}
