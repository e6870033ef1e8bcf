//! Taking the nodes and blocks of a tree out of an allocator, and reporting those that are not free.

use core::ops::ControlFlow;

use baton_mem::{BlockSet, Frame, Order, PageAllocator, PhysMemory, Ram, Scratch, Span};

use crate::abi::Checksum;
use crate::error::Violation;
use crate::radix::{self, Census, Step};
use crate::seal;

pub(crate) struct TreeWalk<'a, 'b> {
    pub memory: &'a dyn PhysMemory,
    pub ram: &'a Ram,
    pub scratch: &'a Scratch,
    pub allocator: &'a mut PageAllocator<'b>,
    pub report: &'a mut dyn FnMut(Violation) -> ControlFlow<Violation>,
}

/// Narrows a set to the blocks that are to be taken.
pub(crate) type Wanted<'a> = Option<&'a dyn Fn(BlockSet) -> BlockSet>;

/// Words that follow each other in a leaf. Those of single pages are taken together, which is what
/// keeps scattered data cheap.
struct Batch {
    /// That of the first, which is a multiple of 64. `None` if there are none.
    word_key: Option<u64>,
    masks: [u64; 64],
}

impl TreeWalk<'_, '_> {
    /// Returns the tree's checksum.
    pub fn take(
        &mut self,
        root: u64,
        wanted: Wanted<'_>,
        census: &mut Census,
    ) -> ControlFlow<Violation, u64> {
        let (mut sum, mut batch) = (Checksum::default(), Batch { word_key: None, masks: [0; 64] });
        // The walk enters a node only if this continues with `true`: that is, if it was free.
        radix::walk_steps(self.memory, root, &mut |step| {
            seal::add_step(&mut sum, step);
            match step {
                Step::Node(addr) => {
                    self.take_batch(&mut batch, wanted, census)?;
                    return self.take_node(addr, census);
                }
                Step::Word { word_key, mask } => {
                    if Some(word_key & !63) != batch.word_key {
                        self.take_batch(&mut batch, wanted, census)?;
                        batch.word_key = Some(word_key & !63);
                    }
                    batch.masks[word_key as usize % 64] = mask;
                }
            }
            ControlFlow::Continue(false)
        })?;
        self.take_batch(&mut batch, wanted, census)?;
        ControlFlow::Continue(sum.get())
    }

    fn take_node(&mut self, addr: u64, census: &mut Census) -> ControlFlow<Violation, bool> {
        const WHAT: &str = "a node of the radix tree";
        match Violation::check_pointer(WHAT, addr).map(Frame::span) {
            Ok(span) if self.allocator.take_span(span) => {
                census.nodes += 1;
                return ControlFlow::Continue(true);
            }
            Ok(span) => self.report_unavailable(WHAT, span)?,
            Err(violation) => (self.report)(violation)?,
        }
        ControlFlow::Continue(false)
    }

    #[inline(never)]
    fn take_batch(
        &mut self,
        batch: &mut Batch,
        wanted: Wanted<'_>,
        census: &mut Census,
    ) -> ControlFlow<Violation> {
        let Some(word_key) = batch.word_key.take() else { return ControlFlow::Continue(()) };
        let first =
            radix::decode(word_key, 0).filter(|set| set.order() == Order::PAGE && wanted.is_none());
        match first.and_then(|set| self.allocator.take_words(set.window(), &batch.masks)) {
            Some(pages) => census.blocks[0] += pages,
            None => {
                for (word_key, mask) in (word_key..).zip(batch.masks).filter(|(_, mask)| *mask != 0)
                {
                    self.take_word(word_key, mask, wanted, census)?;
                }
            }
        }
        batch.masks.fill(0);
        ControlFlow::Continue(())
    }

    fn take_word(
        &mut self,
        word_key: u64,
        mask: u64,
        wanted: Wanted<'_>,
        census: &mut Census,
    ) -> ControlFlow<Violation> {
        let Some(set) = radix::decode(word_key, mask) else {
            return (self.report)(Violation::Structure(
                "the radix tree has a key that names no block",
            ));
        };
        let mut set = wanted.map_or(set, |narrow| narrow(set));
        census.count(set);
        while let Err(block) = self.allocator.take_set(set) {
            self.report_unavailable("a preserved block", block.span())?;
            set = set.above(block);
        }
        ControlFlow::Continue(())
    }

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
