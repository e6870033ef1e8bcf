//! Running the checks that claim pages on a handover from which nothing is to be claimed.

use baton_kho::radix::RadixTree;
use baton_kho::{Claims, Error, Incoming};
use baton_mem::BlockSet;

/// Claims that are only noted aside.
pub(crate) struct Rehearsal<'a> {
    incoming: &'a Incoming,
    seen: RadixTree,
}

impl<'a> Rehearsal<'a> {
    pub fn new(incoming: &'a Incoming) -> Result<Self, Error> {
        Ok(Self { incoming, seen: RadixTree::new(incoming.memory())? })
    }
}

impl Claims for Rehearsal<'_> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        let is_there = self.incoming.lists(set) && !self.seen.has_any(set);
        if is_there {
            self.seen.add(set)?;
        }
        Ok(is_there)
    }
}

/// Claims that are not even noted, for what has passed a [`Rehearsal`] and so has no cycle.
pub(crate) struct Rereading<'a>(pub &'a Incoming);

impl Claims for Rereading<'_> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        Ok(self.0.lists(set))
    }
}
