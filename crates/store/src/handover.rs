//! The store as a client of KHO.

use alloc::vec::Vec;

use baton_kho::{Claims, Error, Incoming, Outgoing};
use baton_mem::{BlockSet, Folio, Mover, Span};
use zerocopy::IntoBytes;

use crate::format::{Header, NAME};
use crate::store::{State, Store};

impl Store {
    /// Moves what lies in scratch out of it, and makes every file part of `outgoing`.
    pub fn preserve(&mut self, outgoing: &mut Outgoing) -> Result<(), Error> {
        if self.is_preserved() {
            return Ok(());
        }
        self.evacuate(Span::ALL)?;
        let header = self.link_leaves();
        let mut done = 0;
        let published = self
            .blocks()
            // SAFETY: the store owns its blocks, and frees none while it is preserved.
            .try_for_each(|set| unsafe { outgoing.preserve_set(set) }.inspect(|()| done += 1))
            .and_then(|()| {
                (self.files > 0).then(|| outgoing.publish(NAME, header.as_bytes())).transpose()
            });
        match published {
            Ok(published) => self.state = State::Preserved(published),
            Err(error) => {
                // SAFETY: these are the blocks that were preserved above.
                self.blocks().take(done).for_each(|set| unsafe { outgoing.unpreserve_set(set) });
                outgoing.trim();
                return Err(error);
            }
        }
        Ok(())
    }

    /// Undoes [`Self::preserve`], so that files can change again.
    pub fn unpreserve(&mut self, outgoing: &mut Outgoing) {
        if let State::Preserved(Some(published)) =
            core::mem::replace(&mut self.state, State::Changeable)
        {
            outgoing.withdraw(published);
            // SAFETY: the store has not changed since it preserved these blocks.
            self.blocks().for_each(|set| unsafe { outgoing.unpreserve_set(set) });
        }
    }

    fn link_leaves(&mut self) -> Header {
        let mut next = 0;
        for index in (0..self.index.leaves.len()).rev() {
            let leaf = self.index.leaf_mut(index);
            leaf.head.next = next.into();
            leaf.head.checksum = leaf.sum().into();
            next = self.index.leaves[index].block().frame().addr();
        }
        Header::new(next, self.index.leaves.len(), self.files)
    }

    /// Adopts the store that came in, or starts an empty one if none did. A store that is refused
    /// stays in `incoming`, whole.
    pub fn restore(incoming: &mut Incoming) -> Result<Self, Error> {
        let memory = incoming.memory();
        let header = match incoming.blob(NAME) {
            Err(Error::NoSubtree(_)) => return Ok(Self::new(memory)),
            blob => Header::parse(blob?)?,
        };
        let mut store = Self::new(memory);
        let mut leaves = Vec::new();
        // The count is only a claim, but there cannot be more leaves than blocks.
        let count = u64::from(header.leaves.get()).min(incoming.arrived().blocks[0]) as usize;
        leaves.try_reserve_exact(count)?;
        store.index.leaves.try_reserve_exact(count)?;

        // SAFETY: a leaf is read only after it has been claimed, so nobody writes to it.
        let view = unsafe { memory.view() };
        let mut counted = Counted { incoming, claims: 0 };
        if let Err(error) = header.claim(&view, &mut counted, |leaf| leaves.push(leaf), drop) {
            let _ = header.claim(&view, &mut Undo(counted), drop, drop);
            return Err(error);
        }
        // SAFETY: the leaves have been claimed, and so have the folios that their records name.
        store
            .index
            .leaves
            .extend(leaves.into_iter().map(|leaf| unsafe { Folio::from_raw(memory, leaf) }.into()));
        store.files = header.files.get();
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
        self.incoming.claim(set).inspect(|claimed| self.claims += u64::from(*claimed))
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
