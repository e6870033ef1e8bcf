//! What only additions, extensions and host tools need of this crate. The feature `core-only` leaves it
//! out, and a reader who is here to learn KHO can skip it.

mod adopt;
mod convenience;
mod deprecated;
mod journal;
mod preserve_content;
mod recover;
mod seek_table;
mod vacate;

use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering};

use baton_kho::OutgoingId;
#[allow(deprecated)]
pub use deprecated::Outline;
pub use journal::Journal;
pub use seek_table::SeekTable;

use crate::format::Leaf;
use crate::index::Index;

/// The new content of the up to two leaves that a change overwrites, each with its address.
type Overwrite<'a> = [Option<(u64, &'a Leaf)>; 2];

/// What the modules of this folder have to remember about one store.
pub(crate) struct State {
    /// The journal to which each change is written first.
    journal: Option<&'static mut Journal>,
    /// Replaced at each change, so that a saved place in the index can be told to be out of date.
    generation: u64,
    /// The handover in which the content is preserved without the index.
    pub content_preserved_in: Option<OutgoingId>,
    /// The old name of a file whose rename was cut short by a crash, or else empty.
    old_name: Vec<u8>,
}

impl Default for State {
    fn default() -> Self {
        Self {
            journal: None,
            generation: new_generation(),
            content_preserved_in: None,
            old_name: Vec::new(),
        }
    }
}

/// Returns a number that no store has had before.
fn new_generation() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Index {
    /// Called before `leaves` are overwritten, when the header already describes the new index.
    pub(crate) fn before_overwrite(&mut self, leaves: Overwrite<'_>) {
        self.extras.generation = new_generation();
        let header = self.header();
        if let Some(journal) = &mut self.extras.journal {
            journal.commit(header, leaves);
        }
    }

    /// Called once the leaves have been overwritten.
    pub(crate) fn after_overwrite(&mut self) {
        if let Some(journal) = &mut self.extras.journal {
            journal.finish();
        }
    }
}
