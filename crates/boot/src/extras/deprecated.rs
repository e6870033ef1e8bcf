//! Calls that remain only so that code which uses them goes on compiling.

use crate::firmware::EfiState;
use crate::loader::{Loaded, Room};
use crate::source::Source;

impl Room<'_> {
    /// Calls [`Self::try_fill`], and panics if that fails.
    #[doc(hidden)]
    #[deprecated(note = "use `try_fill`")]
    pub fn fill(self, file: &dyn Source, initrd: &dyn Source) -> Loaded {
        self.try_fill(file, initrd).unwrap_or_else(|error| panic!("{error}"))
    }

    /// Calls [`Self::try_fill_with`], and panics if that fails.
    #[doc(hidden)]
    #[deprecated(note = "use `try_fill_with`")]
    pub fn fill_with(self, file: &dyn Source, initrd: &dyn Source, efi: &EfiState) -> Loaded {
        self.try_fill_with(file, initrd, efi).unwrap_or_else(|error| panic!("{error}"))
    }
}
