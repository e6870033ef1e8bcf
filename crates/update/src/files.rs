//! The participant for the files.
//!
//! Files are movable, so they may use scratch while no successor needs it. That makes a load the moment
//! at which they leave scratch and are preserved. From then on, each write changes the handover too.

use alloc::vec::Vec;
use alloc::{format, vec};

use anyhow::{Result, ensure};
use baton_kho::Incoming;
use baton_mem::{AllocError, BlockSet, Memory, Mover, Span};
use baton_store::format::{Header, NAME, VERSION};
use baton_store::{Editor, Error, Store};

use crate::handovers::Handovers;
use crate::hop::Hop;
use crate::loss::Loss;
use crate::participant::{Demand, Participant};

/// An index with more pages than this takes too long to adopt between two kernels. Only its
/// checksums are checked then, and it is adopted before the first command.
const FEW_LEAVES: u32 = 2;

/// The file store, and its part in a hop.
pub struct Files {
    pub(crate) store: Store,
    /// The number of files in a store that has come in and is not adopted yet.
    pub(crate) to_adopt: Option<u64>,
    /// Counts the writes, so that a jump can tell whether there was one since the load.
    pub(crate) writes: u64,
    /// Where the store notes each write, once the start has ended. Only an addition gives one.
    #[cfg(not(feature = "core-only"))]
    pub(crate) journal: Option<&'static mut baton_store::Journal>,
}

impl Files {
    /// An empty store.
    pub fn new(memory: &'static Memory) -> Self {
        Self {
            store: Store::new(memory),
            to_adopt: None,
            writes: 0,
            #[cfg(not(feature = "core-only"))]
            journal: None,
        }
    }

    /// How many files there are, even before the end of the start.
    pub fn count(&self) -> u64 {
        self.to_adopt.unwrap_or(self.store.file_count())
    }

    fn adopt(&mut self, handovers: &mut Handovers) {
        if let Some(store) = handovers.restore(NAME, |incoming| Ok(Store::restore(incoming)?)) {
            self.store = store;
        }
    }

    /// The files, to read, from the end of the start on.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Runs `write`, which creates or replaces a file unless it fails. It may read what came in.
    pub fn write<E>(
        &mut self,
        handovers: &mut Handovers,
        write: impl FnOnce(&mut Editor<'_>, Option<&Incoming>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.finish_restoring(handovers);
        let (outgoing, incoming) = handovers.sides();
        write(&mut self.store.edit(outgoing), incoming)?;
        self.writes += 1;
        Ok(())
    }

    /// Removes a file.
    pub fn remove(&mut self, handovers: &mut Handovers, name: &[u8]) -> Result<(), Error> {
        self.finish_restoring(handovers);
        self.store.edit(handovers.outgoing_mut()).remove(name)
    }

    /// A handover has room for one store. If a store that was refused is relayed, this kernel's own
    /// files are left out.
    fn relays_other_store(handovers: &Handovers, hop: &Hop) -> bool {
        hop.relay && handovers.has_unclaimed(NAME)
    }

    fn is_carried(handovers: &Handovers, hop: &Hop) -> bool {
        // Linux does not know the store, and would never free its pages.
        handovers.hands_over() && !hop.image.is_linux() && !Self::relays_other_store(handovers, hop)
    }
}

impl Participant for Files {
    fn restore(&mut self, handovers: &mut Handovers) {
        if self.store.file_count() > 0 {
            handovers.leave_unrestored(NAME, "files have been written since it was first refused");
            return;
        }
        let count_large = |incoming: &Incoming| {
            let header = Header::parse(incoming.blob(NAME).ok()?).ok()?;
            (header.leaves > FEW_LEAVES && header.has_intact_leaves(incoming))
                .then(|| header.files.get())
        };
        self.to_adopt = handovers.incoming().and_then(count_large);
        if self.to_adopt.is_none() {
            self.adopt(handovers);
        }
    }

    fn finish_restoring(&mut self, handovers: &mut Handovers) {
        if self.to_adopt.take().is_some() {
            self.adopt(handovers);
        }
    }

    #[cfg(not(feature = "core-only"))]
    fn preserve_always(&mut self, _: &mut Handovers) -> Result<()> {
        if let Some(journal) = self.journal.take() {
            self.store.keep_journal(journal);
        }
        Ok(())
    }

    fn check(&self, handovers: &Handovers, hop: &Hop) -> Result<()> {
        if !Self::is_carried(handovers, hop) {
            return Ok(());
        }
        let reads_it = hop.image.manifest().is_none_or(|manifest| manifest.reads_store(VERSION));
        ensure!(reads_it, "it cannot read version {VERSION} of the file store");
        Ok(())
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        let files = self.store.file_count();
        let warning = if hop.image.manifest().is_none() {
            format!("the successor is not Baton, so Baton's files end there ({files} stored)")
        } else if files == 0 || Self::is_carried(handovers, hop) {
            return vec![];
        } else if handovers.refusal().is_some() {
            format!("the {files} file(s) written in rescue mode will be dropped")
        } else {
            format!("this kernel's {files} file(s) will be dropped")
        };
        if files == 0 {
            return vec![Loss::notice(warning)];
        }
        let loss = Loss::of_data(warning, "files", self.writes);
        // To rescue a refused store, a user stores a kernel that reads it. That file is no loss.
        let is_only_the_image = files == 1 && self.store.file(hop.file.as_bytes()).is_some();
        vec![if !handovers.is_enabled() && handovers.refusal().is_none() {
            loss.needing_force(format!(
                "KHO is off, so this would drop {files} file(s): add --force to do it anyway"
            ))
        } else if Self::relays_other_store(handovers, hop) && !is_only_the_image {
            loss.needing_force(format!(
                "subtree {NAME} cannot be relayed, because this kernel has one of its own; --force drops the newer files"
            ))
        } else {
            loss
        }]
    }

    fn demand(&self, handovers: &Handovers, hop: &Hop) -> Demand {
        let pages = if self.store.is_preserved() { 0 } else { self.store.pages_to_evacuate() };
        if Self::is_carried(handovers, hop) {
            Demand { to_move: pages, in_the_way: 0, other: 1 }
        } else {
            Demand { in_the_way: pages, ..Demand::default() }
        }
    }

    fn dropped_pages(&self, handovers: &Handovers, hop: &Hop) -> u64 {
        if Self::is_carried(handovers, hop) {
            return 0;
        }
        let scratch = handovers.memory().scratch();
        let outside = self.store.blocks().filter(|set| !scratch.overlaps(set.hull()));
        outside.map(BlockSet::pages).sum()
    }

    fn preserve(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        if Self::is_carried(handovers, hop) {
            // The load may have skipped this check because a relayed store took the place of the
            // files, and `kho discard` may have removed that store since.
            self.check(handovers, hop)?;
            self.store.preserve(handovers.make_outgoing()?)?;
        }
        Ok(())
    }

    fn evacuate(&mut self) -> Result<(), AllocError> {
        if self.store.is_preserved() { Ok(()) } else { self.store.evacuate(Span::ALL) }
    }

    fn unpreserve(&mut self, handovers: &mut Handovers, next: Option<&Hop>) {
        if !next.is_some_and(|hop| Self::is_carried(handovers, hop))
            && let Some(outgoing) = handovers.outgoing_mut()
        {
            self.store.unpreserve(outgoing);
        }
    }
}
