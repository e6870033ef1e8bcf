//! Handing the files to the next kernel, and taking them from the last one.
//!
//! This file is a whole client of KHO, and does what every client has to do. The old kernel
//! *preserves* each block that it owns, so that the next kernel does not take it for free memory.
//! It also *publishes* a small blob under a name, here the [`Header`], from which the blocks can be
//! found. The next kernel looks the name up, follows the header, and *claims* each block, which
//! makes it the owner.
//!
//! The store's blocks have no handles (see `index`), so it uses the `unsafe` calls that take bare
//! addresses. A client whose memory has handles needs no `unsafe`.

use baton_kho::{Claims, Error, Incoming, Outgoing, Violation};
use baton_mem::{BlockSet, Mover, Span};
use zerocopy::IntoBytes;

use crate::format::{Header, LEAF, NAME};
use crate::store::Store;

impl Store {
    /// Moves the store's blocks out of scratch, and makes every file part of `outgoing`. From then
    /// on, the files can only be changed by an [editor](Self::edit) that is given `outgoing`.
    pub fn preserve(&mut self, outgoing: &mut Outgoing) -> Result<(), Error> {
        if self.preserved_in == Some(outgoing.id()) {
            return Ok(());
        }
        self.check_preservable(outgoing)?;
        if self.file_count() > 0 {
            self.publish_after(outgoing, Self::preserve_blocks)?;
        }
        self.preserved_in = Some(outgoing.id());
        Ok(())
    }

    /// Runs `change`, and then makes the store's subtree in `outgoing` describe the result. If
    /// `change` fails, it has to leave the handover as it was, and so does this function.
    pub(crate) fn publish_after(
        &mut self,
        outgoing: &mut Outgoing,
        change: impl FnOnce(&mut Self, &mut Outgoing) -> Result<(), Error>,
    ) -> Result<(), Error> {
        outgoing.attempt(|outgoing| {
            // The name is taken first, because KHO may refuse it and a change cannot be undone.
            let is_new = self.header.is_none();
            let publish = || outgoing.publish(NAME, self.index.header().as_bytes());
            let mut header = self.header.take().map_or_else(publish, Ok)?;
            let outcome = change(self, outgoing);
            if outcome.is_ok() {
                // This fails only if somebody else has removed the subtree.
                let _ = outgoing.rewrite(&mut header, self.index.header().as_bytes());
            }
            if self.file_count() == 0 || (is_new && outcome.is_err()) {
                outgoing.withdraw(header);
            } else {
                self.header = Some(header);
            }
            outcome
        })
    }

    pub(crate) fn check_preservable(&self, outgoing: &Outgoing) -> Result<(), Error> {
        if self.is_preserved() {
            Err(Error::OtherHandover)
        } else if !core::ptr::eq(self.index.memory, outgoing.memory()) {
            Err(Error::OtherMemory)
        } else if !self.is_intact() {
            Err(Violation::Checksum(LEAF).into())
        } else {
            Ok(())
        }
    }

    /// Preserves all blocks of the store, or none if memory runs out.
    fn preserve_blocks(&mut self, outgoing: &mut Outgoing) -> Result<(), Error> {
        self.evacuate(Span::ALL)?;
        for (done, set) in self.joined_blocks().enumerate() {
            // SAFETY: the store owns its blocks, and unpreserves each before it frees it.
            if let Err(error) = unsafe { outgoing.preserve_set(set) } {
                for set in self.joined_blocks().take(done) {
                    // SAFETY: these are the blocks that were preserved above.
                    unsafe { outgoing.unpreserve_set(set) };
                }
                return Err(error);
            }
        }
        Ok(())
    }

    /// The store's blocks. Consecutive sets that fall in the same word of KHO's radix tree are
    /// joined, so that many small files cost one update of the tree.
    fn joined_blocks(&self) -> impl Iterator<Item = BlockSet> {
        let mut sets = self.blocks().filter(|set| !set.is_empty());
        let mut next = sets.next();
        core::iter::from_fn(move || {
            let mut joined = next?;
            next = sets.find(|set| joined.union(*set).map(|both| joined = both).is_none());
            Some(joined)
        })
    }

    /// Takes the store out of `outgoing` again. It does nothing if the store is not preserved, and
    /// panics if the store is preserved in another handover.
    pub fn unpreserve(&mut self, outgoing: &mut Outgoing) {
        #[cfg(not(feature = "core-only"))]
        self.unpreserve_content(outgoing);
        let Some(id) = self.preserved_in else { return };
        assert_eq!(id, outgoing.id(), "another handover has preserved this");
        self.preserved_in = None;
        if let Some(header) = self.header.take() {
            outgoing.withdraw(header);
        }
        for set in self.joined_blocks() {
            // SAFETY: the set is preserved, as each change to the store has changed `outgoing` too.
            unsafe { outgoing.unpreserve_set(set) };
        }
    }

    /// Adopts the store that came in, or starts an empty one if none did. Nothing is copied, so
    /// this needs no free memory. A store that fails a check stays in `incoming`, whole.
    pub fn restore(incoming: &mut Incoming) -> Result<Self, Error> {
        let memory = incoming.memory();
        let mut store = Self::new(memory);
        let header = match incoming.blob(NAME) {
            Err(Error::NoSubtree(_)) => return Ok(store),
            blob => Header::parse(blob?)?,
        };
        // SAFETY: only leaves that were in `incoming` are read, and nobody else can reach those.
        let view = unsafe { memory.view() };
        let mut claims = 0_u64;
        let claim = |set, _| {
            let is_claimed = incoming.claim(set)?;
            claims += u64::from(is_claimed);
            Ok(is_claimed)
        };
        if let Err(error) = header.check(&view, claim, |leaf| store.index.adopt_leaf(leaf)) {
            // Give back what was claimed. A list of it could need more memory than a full machine
            // has, so the claims were only counted, and a second walk finds the same sets again.
            let unclaim = |set, _| {
                let Some(left) = claims.checked_sub(1) else { return Ok(false) };
                claims = left;
                // SAFETY: the index has not changed, so the first walk claimed this very set.
                unsafe { incoming.unclaim(set) };
                Ok(true)
            };
            let _ = header.check(&view, unclaim, drop);
            return Err(error);
        }
        // All leaves and folios are claimed, so the store can become their owner.
        (store.index.first, store.index.files) = (header.first_leaf.get(), header.files.get());
        incoming.finish_subtree(NAME);
        Ok(store)
    }
}
