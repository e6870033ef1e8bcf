//! The store as a client of KHO.
//!
//! Its blocks have no handles (see `index`), so it uses the calls that take bare addresses. A
//! client whose memory has handles needs no `unsafe`.

use baton_kho::{Claims, Error, Incoming, Outgoing, Violation};
use baton_mem::{Block, BlockSet, Frame, Memory, Mover, Order, Span};
use zerocopy::IntoBytes;

use crate::format::{Header, LEAF, NAME};
use crate::journal::Journal;
use crate::store::{Preservation, Store};

impl Store {
    /// Moves what lies in scratch out of it, and makes every file part of `outgoing`. From then on
    /// the files change only through [`Self::edit`].
    pub fn preserve(&mut self, outgoing: &mut Outgoing) -> Result<(), Error> {
        match &self.preserved {
            Some(preserved) if preserved.outgoing == outgoing.id() && !preserved.is_lent => {
                return Ok(());
            }
            Some(_) => return Err(Error::OtherHandover),
            None if !core::ptr::eq(self.index.memory, outgoing.memory()) => {
                return Err(Error::OtherMemory);
            }
            None if !self.index.is_intact() => return Err(Violation::Checksum(LEAF).into()),
            None => {}
        }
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
        self.preserved = Some(Preservation { outgoing: outgoing.id(), header, is_lent: false });
        Ok(())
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
        if let Some(preserved) = &self.preserved {
            assert_eq!(preserved.outgoing, outgoing.id(), "another handover has preserved this");
        }
        match self.preserved.take() {
            Some(Preservation { header: Some(header), .. }) => {
                outgoing.withdraw(header);
                for set in self.joined_blocks() {
                    // SAFETY: every change to the store has been made to the handover too.
                    unsafe { outgoing.unpreserve_set(set) };
                }
            }
            // SAFETY: a store that is lent cannot change.
            Some(Preservation { is_lent: true, .. }) => unsafe {
                self.take_back(outgoing, usize::MAX)
            },
            _ => {}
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

    /// From now on the store can be found in `journal`, whenever its kernel crashes.
    pub fn keep_journal(&mut self, journal: &'static mut Journal) {
        let old_name = core::mem::take(&mut self.old_name);
        journal.note_old_name(&old_name);
        journal.commit(self.index.header(), [None, None], || {});
        journal.note_old_name(&[]);
        self.index.journal = Some(journal);
        if self.file(&old_name).is_some() {
            // The index has just been checked, and a removal needs no memory.
            let _ = self.edit(None).drop_old_name(&old_name);
        }
    }

    /// Adopts the store of a kernel that has crashed.
    ///
    /// # Safety
    /// 1. [`Journal::claim`] has succeeded on `memory`, and nothing has changed the store since.
    /// 2. The blocks that it has claimed are allocated, and the caller gives them up.
    /// 3. [`Self::keep_journal`] is called before the store is changed or preserved.
    pub unsafe fn recover(memory: &'static Memory, journal: &mut Journal) -> Result<Self, Error> {
        // SAFETY: the caller's promises are passed on.
        let header = unsafe { journal.replay(memory) }?;
        let mut store = Self::new(memory);
        (store.index.first, store.index.files) = (header.first_leaf.get(), header.files.get());
        (store.old_name, store.may_lie_in_scratch) = (journal.old_name().to_vec(), true);
        let mut addr = store.index.first;
        while let Some((frame, leaf)) = Frame::at(addr).zip(store.index.leaf(addr)) {
            addr = leaf.head.next.get();
            store.index.adopt(Block::around(frame, Order::PAGE));
        }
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
