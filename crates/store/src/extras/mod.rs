//! What only additions, extensions and host tools need of this crate. The feature `core-only` leaves it
//! out, and a reader who is here to learn KHO can skip it.

mod adopt;
mod convenience;
mod deprecated;
mod journal;
mod preserve_content;
mod recover;
mod seek_table;
mod sliced_move;
mod stamp;
mod vacate;

use alloc::vec::Vec;

use baton_kho::OutgoingId;
#[allow(deprecated)]
pub use deprecated::Outline;
pub use journal::Journal;
pub use seek_table::SeekTable;
pub use sliced_move::Move;

use crate::format::Leaf;
use crate::index::Index;

/// The new content of the up to two leaves that a change overwrites, each with its address.
type Overwrite<'a> = [Option<(u64, &'a Leaf)>; 2];

/// What the modules of this folder have to remember about one store.
#[derive(Default)]
pub(crate) struct State {
    /// The journal to which each change is written first.
    journal: Option<&'static mut Journal>,
    /// Gives the stamp for each file that is written, if files are to have stamps.
    clock: Option<fn() -> u64>,
    latest_removed_stamp: u64,
    /// The handover in which the content is preserved without the index.
    pub content_preserved_in: Option<OutgoingId>,
    /// The old name of a file whose rename was cut short by a crash, or else empty.
    old_name: Vec<u8>,
}

impl Index {
    /// Called before `leaves` are overwritten, when the header already describes the new index.
    pub(crate) fn before_overwrite(&mut self, leaves: Overwrite<'_>) {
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
