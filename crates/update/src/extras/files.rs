//! What additions need of the files: recovery has to find them again after a crash, and growing scratch
//! has to move them out of the way.

use baton_store::{Journal, Store};

use crate::files::Files;

impl Files {
    /// The files of `store`, which a crash may have left, and a `journal` for the next crash.
    pub fn recoverable(store: Store, journal: Option<&'static mut Journal>) -> Self {
        Self { store, to_adopt: None, writes: 0, journal }
    }

    /// The store, for a change that loses no data if a hop drops it, such as moving files.
    pub fn store_mut(&mut self) -> &mut Store {
        &mut self.store
    }
}
