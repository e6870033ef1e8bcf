//! Claiming many small sets of blocks at the cost of few.
//!
//! A claim costs the same for one block as for a whole word of 64. The small files of a store, or
//! the pages of a program, mostly lie close together, but are met one at a time. So their sets are
//! joined first, and claimed when a word is done.

use baton_mem::BlockSet;

use crate::{Claims, Error, Violation};

/// How many words are being filled at a time.
const WORDS: usize = 16;

/// Passes claims on to other [`Claims`], later and joined. No block may be relied on before
/// [`Self::finish`] has succeeded.
pub struct Batch<'a> {
    claims: &'a mut dyn Claims,
    /// What the blocks are, for the error if one is not there.
    what: &'static str,
    pending: [BlockSet; WORDS],
}

impl<'a> Batch<'a> {
    /// A batch for blocks that are `what`, such as "a program's page".
    pub fn new(claims: &'a mut dyn Claims, what: &'static str) -> Self {
        Self { claims, what, pending: [BlockSet::EMPTY; WORDS] }
    }

    /// Adds `set`. A block that is added twice is claimed twice, so that still fails.
    #[inline]
    pub fn add(&mut self, set: BlockSet) -> Result<(), Error> {
        let pending = &mut self.pending[set.window() as usize % WORDS];
        if let Some(joined) = pending.union(set) {
            *pending = joined;
            return Ok(());
        }
        let full = core::mem::replace(pending, set);
        self.claim_now(self.what, full)
    }

    /// Claims `set` at once, because it is about to be relied on. Its blocks are `what`.
    pub fn claim_now(&mut self, what: &'static str, set: BlockSet) -> Result<(), Error> {
        let is_there = set.is_empty() || self.claims.claim(set)?;
        if is_there { Ok(()) } else { Err(Violation::NotPreserved(what, set.hull().addr()).into()) }
    }

    /// Claims all that is pending.
    pub fn finish(mut self) -> Result<(), Error> {
        self.pending.into_iter().try_for_each(|set| self.claim_now(self.what, set))
    }
}
