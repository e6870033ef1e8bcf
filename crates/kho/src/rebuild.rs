//! Rebuilding the page allocator around the preserved memory.
//!
//! The predecessor's allocator is not handed over, because the successor may have quite another
//! one. The successor starts with a new allocator in which all RAM is free, walks the radix tree
//! once, and takes each node and each block that it meets out of that allocator. What is left at
//! the end is really free. No page of data is read or written on the way.
//!
//! The same walk checks the tree. A page that cannot be taken lies outside RAM, or in scratch, or
//! has been taken before, as happens with overlapping blocks and with pointers that form a cycle.
//! And since no page can be taken twice, even a malformed tree cannot make the walk go on for ever.

use core::ops::ControlFlow;

use baton_mem::{BlockSet, Frame, Order, PageAllocator, PhysMemory, Ram, Scratch, Span};

use crate::abi::Checksum;
use crate::error::Violation;
use crate::radix::{self, Census, Step};
use crate::seal;

/// Given a set that the tree lists, it returns the blocks that are to be marked as in use.
pub(crate) trait Filter {
    fn pick(&self, set: BlockSet) -> BlockSet;
}

/// All that the walk works with.
pub(crate) struct Rebuild<'a, 'b> {
    pub memory: &'a dyn PhysMemory,
    pub ram: &'a Ram,
    pub scratch: &'a Scratch,
    pub allocator: &'a mut PageAllocator<'b>,
    /// After an ordinary hop from Baton there is none, and every block is taken.
    pub filter: Option<&'a dyn Filter>,
    /// Counts the nodes and the blocks that the walk has met.
    pub census: &'a mut Census,
    /// Is shown each violation, and ends the walk by returning `Break`.
    pub report: &'a mut dyn FnMut(Violation) -> ControlFlow<Violation>,
}

/// 64 words that follow each other in a leaf. If they stand for single pages, the allocator takes
/// them all in one call, which keeps a handover of many scattered pages fast.
struct Batch {
    /// The word key of the batch's first word, a multiple of 64. `None` while the batch is empty.
    word_key: Option<u64>,
    masks: [u64; 64],
}

impl Rebuild<'_, '_> {
    /// Takes the nodes and the blocks of the tree at the address `root`, and returns its checksum.
    pub fn take_tree(&mut self, root: u64) -> ControlFlow<Violation, u64> {
        let mut checksum = Checksum::default();
        let mut batch = Batch { word_key: None, masks: [0; 64] };
        radix::walk_steps(self.memory, root, &mut |step| {
            seal::add_step(&mut checksum, step);
            match step {
                Step::Node(addr) => {
                    self.take_batch(&mut batch)?;
                    self.take_node(addr)
                }
                Step::Word { word_key, mask } => {
                    if Some(word_key & !63) != batch.word_key {
                        self.take_batch(&mut batch)?;
                        batch.word_key = Some(word_key & !63);
                    }
                    batch.masks[word_key as usize % 64] = mask;
                    // A word has nothing below it that the walk could enter.
                    ControlFlow::Continue(false)
                }
            }
        })?;
        self.take_batch(&mut batch)?;
        ControlFlow::Continue(checksum.get())
    }

    /// Takes the page of a node, and says whether it was free. Only then does the walk enter it.
    fn take_node(&mut self, addr: u64) -> ControlFlow<Violation, bool> {
        const WHAT: &str = "a node of the radix tree";
        match Violation::check_pointer(WHAT, addr).map(Frame::span) {
            Ok(span) if self.allocator.take_span(span) => {
                self.census.nodes += 1;
                return ControlFlow::Continue(true);
            }
            Ok(span) => self.report_unavailable(WHAT, span)?,
            Err(violation) => (self.report)(violation)?,
        }
        ControlFlow::Continue(false)
    }

    /// Takes the blocks of `batch` and empties it. If they cannot all be taken in one call, it goes
    /// word by word, which also finds out which block is at fault.
    #[inline(never)]
    fn take_batch(&mut self, batch: &mut Batch) -> ControlFlow<Violation> {
        let Some(word_key) = batch.word_key.take() else { return ControlFlow::Continue(()) };
        if let Some(first) = radix::decode(word_key, 0)
            && first.order() == Order::PAGE
            && self.filter.is_none()
            && let Some(pages) = self.allocator.take_words(first.window(), &batch.masks)
        {
            self.census.blocks[0] += pages;
        } else {
            for (word_key, mask) in (word_key..).zip(batch.masks).filter(|(_, mask)| *mask != 0) {
                self.take_word(word_key, mask)?;
            }
        }
        batch.masks.fill(0);
        ControlFlow::Continue(())
    }

    /// Takes the blocks that one word of a leaf stands for.
    fn take_word(&mut self, word_key: u64, mask: u64) -> ControlFlow<Violation> {
        let Some(set) = radix::decode(word_key, mask) else {
            let fault = "the radix tree has a key that names no block";
            return (self.report)(Violation::Structure(fault));
        };
        let mut set = self.filter.map_or(set, |filter| filter.pick(set));
        self.census.count(set);
        while let Err(block) = self.allocator.take_set(set) {
            self.report_unavailable("a preserved block", block.span())?;
            set = set.above(block);
        }
        ControlFlow::Continue(())
    }

    /// Reports why the pages of `span` were not free.
    fn report_unavailable(&mut self, what: &'static str, span: Span) -> ControlFlow<Violation> {
        (self.report)(if !self.ram.spans().contains(span) {
            Violation::OutsideRam(what, span.addr())
        } else if self.scratch.overlaps(span) {
            Violation::InScratch(what, span.addr())
        } else {
            Violation::Overlap(what, span.addr())
        })
    }
}
