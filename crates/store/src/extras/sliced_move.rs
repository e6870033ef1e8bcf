//! Moving files out of scratch in steps, between which the store can be read.
//!
//! [`Mover::evacuate`](baton_mem::Mover::evacuate) borrows the store for all of its work, and so no
//! program can read a file meanwhile. A [`Move`] does the copying, which is the slow part, while the
//! store is only shared.

use alloc::vec::Vec;

use baton_mem::Span;

use crate::edit::Draft;
use crate::error::Error;
use crate::file::{content, copy_chunks};
use crate::store::Store;

/// The new memory for some records that lie in scratch.
pub struct Move {
    draft: Draft,
    /// The name of the first file that is moving.
    name: Vec<u8>,
    is_copied: bool,
}

impl Store {
    /// Begins to move the next records out of scratch, looking from the file `from` on. Returns
    /// `None` if none are left there.
    pub fn begin_move(&mut self, from: &[u8]) -> Result<Option<Move>, Error> {
        if !self.may_lie_in_scratch || self.is_preserved() {
            return Ok(None);
        }
        let (scratch, from) =
            (self.index.memory.scratch(), self.index.seek_and_add_shortcuts(from));
        let Some(transaction) = self.plan_move(from, &|span: Span| scratch.overlaps(span))? else {
            return Ok(None);
        };
        let name = transaction.new_records().next().map_or(Vec::new(), |it| it.name.to_vec());
        Ok(Some(Move {
            draft: Draft { transaction, made_for: self.state() },
            name,
            is_copied: false,
        }))
    }

    /// Makes the files use their new memory, and returns the name from which to go on.
    pub fn finish_move(&mut self, done: Move) -> Result<Vec<u8>, Error> {
        if !done.is_copied {
            return Err(Error::Outdated);
        }
        self.edit(None).finish(done.draft).map(|()| done.name)
    }
}

impl Move {
    /// Copies the content, and calls `pause` after each `slice` bytes at most.
    pub fn copy(&mut self, store: &Store, slice: usize, pause: &dyn Fn()) {
        if self.draft.made_for != store.state() {
            return;
        }
        let (transaction, memory) = (&self.draft.transaction, store.index.memory);
        let old = content(memory, transaction.old_records(&store.index));
        // SAFETY: the store has not changed, so it owns the old folios, and it is borrowed.
        let old = old.flat_map(|chunk| unsafe { &*chunk }.chunks(slice)).inspect(|_| pause());
        let new = content(memory, transaction.new_records());
        // SAFETY: the transaction owns the new folios, and is borrowed exclusively.
        copy_chunks(old, &mut new.map(|chunk| unsafe { &mut *chunk }));
        self.is_copied = true;
    }
}
