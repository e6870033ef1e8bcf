//! Checking the subtrees of a handover without a kernel, as a tool does with a dump of memory.

use alloc::collections::{BTreeMap, BTreeSet};
use core::ops::ControlFlow;

use baton_mem::{BlockSet, Frame, Order, PhysMemory};

use crate::arrival::Arrival;
use crate::claims::Claims;
use crate::devicetree::DeviceTree;
use crate::error::Error;
use crate::radix::{self, Step};

impl Arrival {
    /// The root FDT.
    pub fn fdt(&self) -> &DeviceTree {
        &self.root.fdt
    }
}

impl DeviceTree {
    /// The size in bytes, as its header gives it.
    pub fn size(&self) -> usize {
        self.0.len()
    }
}

/// A copy of a handover's radix tree on the heap, from which blocks can be claimed.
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
