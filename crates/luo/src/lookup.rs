//! Reading a subtree again without claiming it.
//!
//! The functions that decode the subtree claim each page as they go. Keeping all that they find
//! would take memory for every file, so they are run again when a file is needed.

use baton_kho::{Claims, Error, Incoming};
use baton_mem::BlockSet;

/// Claims that only look up whether the blocks are unclaimed, and take nothing. They cannot find a
/// page that is used twice, so they are only for a subtree that has passed a dry run.
pub(crate) struct LookupOnly<'a>(pub &'a Incoming);

impl Claims for LookupOnly<'_> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        Ok(self.0.lists(set))
    }
}
