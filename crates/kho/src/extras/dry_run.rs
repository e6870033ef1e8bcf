//! Checking data that came in without taking any of it.
//!
//! A subsystem should check all of its data before it takes the first block. Data that it refuses
//! then stays whole, and can be passed on to a kernel that does better with it.

use baton_mem::BlockSet;

use crate::radix::RadixTree;
use crate::{Claims, Error, Incoming};

/// Claims that are only written down, and take nothing. With them a subsystem finds out whether all
/// its blocks are there, and none is named twice, before it takes the first.
pub struct DryRun<'a> {
    incoming: &'a Incoming,
    claimed: RadixTree,
}

impl<'a> DryRun<'a> {
    /// A dry run on `incoming`. It allocates some pages to write the claims down in.
    pub fn new(incoming: &'a Incoming) -> Result<Self, Error> {
        Ok(Self { incoming, claimed: RadixTree::new(incoming.memory())? })
    }

    /// All blocks that have been claimed.
    pub fn into_tree(self) -> RadixTree {
        self.claimed
    }
}

impl Claims for DryRun<'_> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        let is_there = self.incoming.lists(set) && self.claimed.present(set).is_empty();
        if is_there {
            self.claimed.add(set)?;
        }
        Ok(is_there)
    }
}
