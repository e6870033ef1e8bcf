//! Running the checks that claim pages once more, to find what they have found.

use baton_kho::{Claims, Error, Incoming};
use baton_mem::BlockSet;

/// Claims that are not even noted, for what has passed a [`Rehearsal`](baton_kho::Rehearsal) and so has no cycle.
pub(crate) struct LookupOnly<'a>(pub &'a Incoming);

impl Claims for LookupOnly<'_> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        Ok(self.0.lists(set))
    }
}
