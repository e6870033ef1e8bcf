//! Allowances for how Linux hands over the regions of `reserve_mem=`. A first reading can skip this.
//!
//! Linux preserves only as many pages as a region has whole ones. And a Linux that was itself
//! started with a handover allocates a new region in scratch, where its kexec may then load the
//! successor. Another Linux takes no notice of either.

use alloc::vec::Vec;

use baton_mem::{Block, BlockSet, Order, PageAllocator, Scratch, Span, SpanSet};

use crate::abi::MAX_SCRATCH_REGIONS;
use crate::radix::RadixTree;
use crate::subtree::memblock::{self, MAX_REGIONS, Region};

/// How the tree that came in differs from the one that should have.
#[derive(Default)]
pub(crate) struct Amends {
    /// Pages that it lists, but that have been overwritten.
    lost: Vec<Span>,
    /// Pages that it does not list, but that hold the end of a region.
    tails: Vec<Span>,
}

impl Amends {
    /// See [`Arrival::allow_for_linux`](crate::Arrival::allow_for_linux). `blob` lists the regions.
    pub fn new(blob: &[u8], scratch: &mut Scratch, loaded: &SpanSet) -> Self {
        let mut amends = Self::default();
        let pages =
            |region: &Region| region.pages().ok().zip(region.pages_that_linux_preserves().ok());
        for (all, preserved) in
            memblock::parse(blob).iter().flatten().take(MAX_REGIONS).filter_map(pages)
        {
            let is_overwritten = loaded.iter().any(|span| span.overlap(all).is_some());
            if let Some(rest) = without(scratch, all).filter(|_| !is_overwritten) {
                *scratch = rest;
                amends.tails.push(all.split_at(preserved.pages()).1);
            } else if scratch.regions().iter().any(|region| region.contains(all)) {
                amends.lost.push(preserved);
            }
        }
        amends
    }

    pub fn has_losses(&self) -> bool {
        !self.lost.is_empty()
    }

    /// Those blocks of `set` that are not lost.
    pub fn kept(&self, set: BlockSet) -> BlockSet {
        let is_lost = |block: Span| self.lost.iter().any(|span| span.contains(block));
        let lost = set.blocks().filter(|block| is_lost(block.span()));
        lost.fold(set, |rest, block| rest.and(!BlockSet::from(block).mask()))
    }

    /// Takes the tails out of `allocator`, and forgets those that belong to something else.
    pub fn take_tails(&mut self, allocator: &mut PageAllocator<'_>) {
        self.tails.retain(|tail| !tail.is_empty() && allocator.take_span(*tail));
    }

    /// Makes `tree` list just what validation has taken out of the allocator.
    pub fn apply(&self, tree: &mut RadixTree) {
        for &span in &self.lost {
            let orders = Order::holding(span.bytes()).into_iter().flat_map(Order::downwards);
            for near in orders.flat_map(|order| BlockSet::touching(span, order)) {
                let listed = tree.view().present(near);
                tree.remove(listed.and(!self.kept(listed).mask()));
            }
        }
        for frame in self.tails.iter().flat_map(|tail| tail.frames()) {
            // Without memory for a node the page stays out of use, and its region starts afresh.
            let _ = tree.add(Block::around(frame, Order::PAGE));
        }
    }
}

/// What is left of `scratch` without `span`, still aligned for Linux, if that is of any use.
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
