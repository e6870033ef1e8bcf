//! The store as a client of KHO.
//!
//! Its blocks have no handles (see `index`), so it uses the calls that take bare addresses. A
//! client whose memory has handles needs no `unsafe`.

use baton_kho::{Claims, Error, Incoming, Outgoing, Violation};
use baton_mem::{BlockSet, Mover, Span};
use zerocopy::IntoBytes;

use crate::format::{Header, LEAF, NAME};
use crate::store::{Preservation, Store};

impl Store {
    /// Moves what lies in scratch out of it, and makes every file part of `outgoing`. From then on
    /// the files change only through [`Self::edit`].
    pub fn preserve(&mut self, outgoing: &mut Outgoing) -> Result<(), Error> {
        if self.preserved.as_ref().is_some_and(|preserved| preserved.outgoing == outgoing.id()) {
            return Ok(());
        }
        self.check_preservable(outgoing)?;
        let header = outgoing.attempt(|outgoing| {
            if self.file_count() == 0 {
                return Ok(None);
            }
            // The name first: if that is refused, nothing has moved.
            let mut header = outgoing.publish(NAME, self.index.header().as_bytes())?;
            let done = self.preserve_blocks(outgoing);
            match done.and_then(|()| outgoing.rewrite(&mut header, self.index.header().as_bytes()))
            {
                Ok(()) => Ok(Some(header)),
                Err(error) => {
                    outgoing.withdraw(header);
                    Err(error)
                }
            }
        })?;
        self.preserved = Some(Preservation { outgoing: outgoing.id(), header });
        Ok(())
    }

    pub(crate) fn check_preservable(&self, outgoing: &Outgoing) -> Result<(), Error> {
        if self.is_preserved() {
            Err(Error::OtherHandover)
        } else if !core::ptr::eq(self.index.memory, outgoing.memory()) {
            Err(Error::OtherMemory)
        } else if !self.index.is_intact() {
            Err(Violation::Checksum(LEAF).into())
        } else {
            Ok(())
        }
    }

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

    /// Its blocks, with those of neighbouring records as one word of the tree where they share one.
    fn joined_blocks(&self) -> impl Iterator<Item = BlockSet> {
        let mut sets = self.blocks().filter(|set| !set.is_empty());
        let mut next = sets.next();
        core::iter::from_fn(move || {
            let mut joined = next?;
            next = sets.find(|set| joined.union(*set).map(|both| joined = both).is_none());
            Some(joined)
        })
    }

    /// Undoes [`Self::preserve`] or [`Self::lend`]. It panics if the store is part of another `Outgoing`.
    pub fn unpreserve(&mut self, outgoing: &mut Outgoing) {
        #[cfg(feature = "extras")]
        self.end_lending(outgoing);
        let Some(preserved) = &self.preserved else { return };
        assert_eq!(preserved.outgoing, outgoing.id(), "another handover has preserved this");
        if let Some(Preservation { header: Some(header), .. }) = self.preserved.take() {
            outgoing.withdraw(header);
            for set in self.joined_blocks() {
                // SAFETY: every change to the store has been made to the handover too.
                unsafe { outgoing.unpreserve_set(set) };
            }
        }
    }

    /// Adopts the store that came in, or starts an empty one if none did. It needs no free memory.
    /// A store that is refused stays in `incoming`, whole.
    pub fn restore(incoming: &mut Incoming) -> Result<Self, Error> {
        let memory = incoming.memory();
        let mut store = Self::new(memory);
        let header = match incoming.blob(NAME) {
            Err(Error::NoSubtree(_)) => return Ok(store),
            blob => Header::parse(blob?)?,
        };
        // SAFETY: a leaf is read only after it has been claimed, so nobody writes to it.
        let view = unsafe { memory.view() };
        let mut counted = Counted { incoming, claims: 0 };
        if let Err(error) = header.claim(&view, &mut counted, |leaf| store.index.adopt(leaf), drop)
        {
            let _ = header.claim(&view, &mut Undo(counted), drop, drop);
            return Err(error);
        }
        // The leaves have been claimed, and so have the folios that their records name.
        (store.index.first, store.index.files) = (header.first_leaf.get(), header.files.get());
        incoming.finish_subtree(NAME);
        Ok(store)
    }
}

/// Counts claims. A list of them could need more memory than a full machine has.
struct Counted<'a> {
    incoming: &'a mut Incoming,
    claims: u64,
}

impl Claims for Counted<'_> {
    #[inline]
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        let is_claimed = self.incoming.claim(set)?;
        self.claims += u64::from(is_claimed);
        Ok(is_claimed)
    }
}

/// Gives back what was counted, as a second walk of the same index asks for it again.
struct Undo<'a>(Counted<'a>);

impl Claims for Undo<'_> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        let Some(left) = self.0.claims.checked_sub(1) else { return Ok(false) };
        self.0.claims = left;
        // SAFETY: the index has not changed, so the first walk claimed this very set.
        unsafe { self.0.incoming.unclaim(set) };
        Ok(true)
    }
}
