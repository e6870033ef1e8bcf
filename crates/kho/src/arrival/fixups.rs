//! Correcting two quirks in how Linux hands over the regions of `reserve_mem=`.
//!
//! Linux preserves only the whole pages of a region, so a last page that the region fills in part is
//! missing from its tree. And a Linux that was itself started with a handover allocates a new region
//! in scratch, where its kexec may then load the successor. Another Linux takes no notice of either.
//! Baton would lose that last page, or refuse the whole handover, if it did not correct the tree.

use alloc::vec::Vec;

use baton_mem::{Block, BlockSet, Order, PageAllocator, PhysMemory, Scratch, Span, SpanSet};

use super::Arrival;
use crate::abi::MAX_SCRATCH_REGIONS;
use crate::radix::RadixTree;
use crate::rebuild::Filter;
use crate::subtree::memblock::{MAX_REGIONS, NAME, parse};

/// How the tree that came in differs from the one that Linux should have written.
#[derive(Default)]
pub(crate) struct Fixups {
    /// Pages that the tree lists, but that the loader has overwritten.
    lost: Vec<Span>,
    /// Pages that the tree does not list, but that hold the end of a region.
    last_pages: Vec<Span>,
}

impl Arrival {
    /// Keeps each `reserve_mem` region that Linux has handed over, unless it has a page in `loaded`,
    /// the memory that the loader has written. Scratch is cut back around a region that lies in it.
    pub fn allow_for_linux(&mut self, memory: &dyn PhysMemory, loaded: &SpanSet) {
        // Only a handover from Linux has no seal.
        let subtree = self.subtrees().iter().find(|it| it.name == NAME && self.seal.is_none());
        let Some(blob) = subtree.and_then(|it| memory.bytes(it.addr, it.size)) else { return };
        let (scratch, mut fixups) = (&mut self.handover.scratch, Fixups::default());
        for region in parse(blob).iter().flatten().take(MAX_REGIONS) {
            let (Ok(all), Ok(preserved)) = (region.pages(), region.pages_that_linux_preserves())
            else {
                continue;
            };
            let is_overwritten = loaded.iter().any(|span| span.overlap(all).is_some());
            if let Some(rest) = without(scratch, all).filter(|_| !is_overwritten) {
                *scratch = rest;
                fixups.last_pages.push(all.split_at(preserved.pages()).1);
            } else if scratch.regions().iter().any(|region| region.contains(all)) {
                fixups.lost.push(preserved);
            }
        }
        self.fixups = fixups;
    }
}

impl Filter for Fixups {
    /// Leaves out the blocks that are lost.
    fn pick(&self, set: BlockSet) -> BlockSet {
        let is_lost = |block: Span| self.lost.iter().any(|span| span.contains(block));
        let lost = set.blocks().filter(|block| is_lost(block.span()));
        lost.fold(set, |rest, block| rest.and(!BlockSet::from(block).mask()))
    }
}

impl Fixups {
    /// What the walk of the tree has to leave out, if anything.
    pub fn filter(&self) -> Option<&dyn Filter> {
        if self.lost.is_empty() { None } else { Some(self) }
    }

    /// Takes the regions' last pages out of `allocator`, and forgets those that are in use already.
    pub fn take_last_pages(&mut self, allocator: &mut PageAllocator<'_>) {
        self.last_pages.retain(|pages| !pages.is_empty() && allocator.take_span(*pages));
    }

    /// Makes `tree` list just what the validation has taken out of the allocator.
    pub fn apply(&self, tree: &mut RadixTree) {
        for &span in &self.lost {
            let orders = Order::holding(span.bytes()).into_iter().flat_map(Order::downwards);
            for near in orders.flat_map(|order| BlockSet::touching(span, order)) {
                let listed = tree.view().present(near);
                tree.remove(listed.and(!self.pick(listed).mask()));
            }
        }
        for frame in self.last_pages.iter().flat_map(|pages| pages.frames()) {
            // Without memory for a node the page stays out of use, and its region starts afresh.
            let _ = tree.add(Block::around(frame, Order::PAGE));
        }
    }
}

/// Cuts `span` out of `scratch`, with a margin that keeps the rest aligned as Linux needs it. That
/// gives `None` if no region would be left, or more than a handover can list.
fn without(scratch: &Scratch, span: Span) -> Option<Scratch> {
    let start = span.addr() - span.addr() % Scratch::ALIGN;
    let gap = Span::covering(start, span.end_addr().next_multiple_of(Scratch::ALIGN) - start)?;
    let mut regions = Vec::new();
    for &region in scratch.regions() {
        let mut rest = SpanSet::from_iter([region]);
        if region.overlap(span).is_some() {
            rest.remove(gap);
        }
        regions.extend(rest.iter());
    }
    (1..=MAX_SCRATCH_REGIONS).contains(&regions.len()).then(|| Scratch::inherit(regions))
}
