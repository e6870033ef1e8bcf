//! What only Baton's additions and host tools need of this crate. The core is built without it, and
//! a reader who is here to learn KHO can skip it.

mod adopt;
mod convenience;
mod journal;
mod lend;
mod outline;
mod recover;
mod vacate;

use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering};

use baton_kho::OutgoingId;
pub use journal::Journal;
pub use outline::Outline;

use crate::format::Leaf;
use crate::index::Index;

/// The new content of the up to two leaves that a change overwrites, each with its address.
type Overwrite<'a> = [Option<(u64, &'a Leaf)>; 2];

/// What the modules of this folder have to remember about one store.
pub(crate) struct State {
    /// The journal to which each change is written first.
    journal: Option<&'static mut Journal>,
    /// The number by which a saved place in the index is known to be still good.
    edition: u64,
    /// The handover in which the content is preserved without the index.
    pub lent_to: Option<OutgoingId>,
    /// The old name of a file whose rename was cut short by a crash, or else empty.
    pub old_name: Vec<u8>,
}

impl Default for State {
    fn default() -> Self {
        Self { journal: None, edition: new_edition(), lent_to: None, old_name: Vec::new() }
    }
}

/// Returns a number that no store has had before.
fn new_edition() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Index {
    /// Hears that `leaves` are about to be overwritten. The counts of the index are already those
    /// that hold after the change.
    pub(crate) fn before_overwrite(&mut self, leaves: Overwrite<'_>) {
        self.extras.edition = new_edition();
        let header = self.header();
        if let Some(journal) = &mut self.extras.journal {
            journal.commit(header, leaves);
        }
    }

    /// Hears that the leaves have been overwritten.
    pub(crate) fn after_overwrite(&mut self) {
        if let Some(journal) = &mut self.extras.journal {
            journal.finish();
        }
    }
}
