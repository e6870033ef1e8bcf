//! Files that can be found again after a crash.

use baton_store::{Journal, Store};

use crate::files::Files;

impl Files {
    /// The files of `store`, which a crash may have left, and a `journal` for the next crash.
    pub fn recoverable(store: Store, journal: Option<&'static mut Journal>) -> Self {
        Self { store, to_adopt: None, writes: 0, journal }
    }
}
