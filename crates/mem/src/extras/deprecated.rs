//! Earlier names of public items, which keep code that uses them compiling.

use crate::{AllocError, IsolatedRange, MovableCounts, Span};

#[doc(hidden)]
#[deprecated = "renamed to `MovableCounts`"]
pub type Survey = MovableCounts;

#[doc(hidden)]
#[deprecated = "renamed to `IsolatedRange`"]
pub type Site = IsolatedRange;

impl MovableCounts {
    #[doc(hidden)]
    #[deprecated = "renamed to `isolate`"]
    pub fn stake(&mut self, bytes: u64, within: Span) -> Result<IsolatedRange, AllocError> {
        self.isolate(bytes, within)
    }
}
