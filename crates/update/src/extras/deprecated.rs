//! Old names that released programs may still use.
#![allow(missing_docs)]

use crate::update::Update;
// A trait cannot have an alias that warns.
#[doc(hidden)]
#[deprecated = "use `ParticipantList`"]
pub use crate::participant::ParticipantList as Roster;

#[doc(hidden)]
#[deprecated = "use `RestoreFailure`"]
pub type Setback = crate::RestoreFailure;

impl<R: crate::ParticipantList, S> Update<R, S> {
    #[doc(hidden)]
    #[deprecated = "use `participants`"]
    pub fn roster(&self) -> &R {
        self.participants()
    }
}
