//! Public items that have been replaced, so that code which uses them goes on compiling.

use baton_kho::{Claims, Error};
use baton_mem::BlockSet;

#[doc(hidden)]
#[deprecated = "use `OpenMemfd`"]
pub type Foreign<'a> = crate::OpenMemfd<'a>;

#[doc(hidden)]
#[deprecated = "use `READING_RELEASES`"]
pub const READERS: [(u32, u32); 2] = [(7, 2), (7, 3)];

impl crate::Memfds {
    /// Makes the participant call `note_progress` for each folio that it checks.
    #[doc(hidden)]
    #[deprecated = "`baton_mem::progress::listen` hears of all long work"]
    pub fn reporting_to(mut self, note_progress: fn()) -> Self {
        self.note_progress = note_progress;
        self
    }
}

/// Claims that call the function given to `reporting_to` before each claim.
pub(crate) struct Reporting<C>(pub C, pub fn());

impl<C: Claims> Claims for Reporting<C> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        (self.1)();
        self.0.claim(set)
    }
}
