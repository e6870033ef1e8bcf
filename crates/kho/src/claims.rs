//! Taking blocks out of a handover, each at most once.
//!
//! Code that decodes a subtree is written against [`Claims`]. A kernel runs it on its
//! [`Incoming`](crate::Incoming) handover, and a tool runs the same code on an [`Audit`].

use alloc::collections::{BTreeMap, BTreeSet};
use core::ops::ControlFlow;

use baton_mem::{Block, BlockSet, Frame, Order, PhysMemory, Span};

use crate::arrival::Arrival;
use crate::error::{Error, Violation};
use crate::radix::{self, Step};

/// The preserved blocks that nobody has taken yet.
pub trait Claims {
    /// Takes the blocks of `set` if they are all there, and says whether they were.
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error>;

    /// Takes `span`, in whatever blocks the predecessor recorded it. If it finds no block at some
    /// page it stops there and returns that page.
    fn claim_span(&mut self, mut span: Span) -> Result<Option<Frame>, Error> {
        'rest: while let Some(largest) = Block::first_in(span) {
            for order in largest.order().downwards() {
                if self.claim(Block::around(span.start(), order).into())? {
                    span = span.split_at(order.pages()).1;
                    continue 'rest;
                }
            }
            return Ok(Some(span.start()));
        }
        Ok(None)
    }

    /// Takes the `2^order` pages that the pointer `addr` to `what` leads to.
    fn claim_pointer(
        &mut self,
        what: &'static str,
        addr: u64,
        order: Order,
    ) -> Result<Block, Error> {
        let frame = Violation::check_pointer(what, addr)?;
        let block = Block::new(frame, order).ok_or(Violation::Misaligned(what, addr))?;
        match self.claim_span(block.span())? {
            None => Ok(block),
            Some(_) => Err(Violation::NotPreserved(what, addr).into()),
        }
    }
}

/// A private copy of a handover's record of blocks, for checking subtrees without a kernel.
#[derive(Clone, Debug, Default)]
pub struct Audit {
    words: BTreeMap<(Order, u64), u64>,
    nodes: BTreeSet<u64>,
}

impl Audit {
    /// Reads as much of the tree as can be read.
    pub fn new(memory: &dyn PhysMemory, arrival: &Arrival) -> Self {
        let mut audit = Self::default();
        let _: ControlFlow<()> = radix::walk_steps(memory, arrival.root.tree, &mut |step| {
            ControlFlow::Continue(match step {
                Step::Node(addr) => audit.nodes.insert(addr),
                Step::Word { word_key, mask } => {
                    let set = radix::decode(word_key, mask);
                    audit.words.extend(set.map(|set| ((set.order(), set.window()), mask)));
                    false
                }
            })
        });
        audit
    }

    /// The blocks that are left.
    pub fn sets(&self) -> impl Iterator<Item = BlockSet> + '_ {
        self.words.iter().filter_map(|(&(order, window), &mask)| BlockSet::new(order, window, mask))
    }

    /// The tree's own pages.
    pub fn nodes(&self) -> impl Iterator<Item = Frame> + '_ {
        self.nodes.iter().filter_map(|addr| Frame::at(*addr))
    }
}

impl Claims for Audit {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        let word = self.words.get_mut(&(set.order(), set.window()));
        let word = word.filter(|word| **word & set.mask() == set.mask());
        Ok(word.map(|word| *word ^= set.mask()).is_some() || set.is_empty())
    }
}
