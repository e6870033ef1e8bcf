//! The steps that an update is made of. Each of them goes to all participants in turn.

use alloc::vec::Vec;

use anyhow::{Result, ensure};

use crate::budget::{self, total_demand};
use crate::clients::check_room_to_start;
use crate::handovers::Handovers;
use crate::hop::Hop;
use crate::loss::Loss;
use crate::participant::{Demand, ParticipantList};

/// All data of a kernel that can survive a hop: its owners, and the handovers that it travels in.
pub(crate) struct Data<R> {
    pub handovers: Handovers,
    pub participants: R,
}

impl<R: ParticipantList> Data<R> {
    /// Refuses a hop that cannot be made at all.
    pub fn check(&self, hop: &Hop) -> Result<()> {
        const VERSION: u32 = baton_kho::abi::VERSION;
        let reads_it = hop.image.manifest().is_none_or(|manifest| manifest.reads_handover(VERSION));
        ensure!(
            reads_it || !self.handovers.hands_over(),
            "it cannot read handovers of version kho-v{VERSION}"
        );
        for participant in self.participants.all() {
            participant.check(&self.handovers, hop)?;
        }
        Ok(())
    }

    /// For each participant, what `hop` would lose of its data.
    pub fn losses(&self, hop: &Hop) -> Vec<Vec<Loss>> {
        self.participants.all().iter().map(|it| it.losses(&self.handovers, hop)).collect()
    }

    /// Preserves what goes out with any hop. A participant that fails does not stop the others.
    pub fn preserve_always(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        if self.handovers.refusal().is_none() {
            for participant in self.participants.all_mut() {
                outcome = outcome.and(participant.preserve_always(&mut self.handovers));
            }
        }
        outcome
    }

    /// Preserves all that `hop` carries, as far as it is not preserved yet.
    pub fn preserve(&mut self, hop: &Hop) -> Result<()> {
        if self.handovers.hands_over() {
            self.preserve_always()?;
            for participant in self.participants.all_mut() {
                participant.preserve(&mut self.handovers, hop)?;
            }
        }
        Ok(())
    }

    /// Preserves only the data that need not move for it. A participant that has such data then
    /// refuses `hop` before the loader has moved anything.
    pub fn preserve_in_place(&mut self, hop: &Hop) -> Result<()> {
        self.unpreserve(Some(hop));
        self.preserve_always()?;
        for participant in self.participants.all_mut() {
            if participant.demand(&self.handovers, hop).to_move == 0 {
                participant.preserve(&mut self.handovers, hop)?;
            }
        }
        Ok(())
    }

    /// Takes out of the outgoing handover what an earlier hop has put in, unless `next` carries it too.
    fn unpreserve(&mut self, next: Option<&Hop>) {
        for participant in self.participants.all_mut().into_iter().rev() {
            participant.unpreserve(&mut self.handovers, next);
        }
        let scratch = self.handovers.scratch_for(next);
        if let Some(outgoing) = self.handovers.outgoing_mut() {
            outgoing.set_scratch(&scratch);
        }
    }

    pub fn seal(&mut self) -> Result<()> {
        if self.handovers.hands_over() {
            self.handovers.make_outgoing()?.seal()?;
        }
        Ok(())
    }

    /// Makes the outgoing handover that of `hop`. If there is memory to `clear_scratch`, the data
    /// that the hop does not carry leaves scratch too, so that it is not in the successor's way.
    pub fn prepare(&mut self, hop: &Hop, clear_scratch: bool) -> Result<()> {
        self.unpreserve(Some(hop));
        self.preserve(hop)?;
        if clear_scratch && self.handovers.hands_over() {
            for participant in self.participants.all_mut() {
                participant.evacuate()?;
            }
        }
        self.seal()
    }

    /// Puts the outgoing handover back as it was for `hop`, or as it is with no successor.
    pub fn revert_to(&mut self, hop: Option<&Hop>) {
        self.unpreserve(hop);
        if let Some(outgoing) = self.handovers.outgoing_mut() {
            outgoing.trim();
        }
        // The memory for this has just been freed. If it fails even so, the jump tries again.
        if let Some(hop) = hop {
            let _ = self.preserve(hop).and_then(|()| self.seal());
        }
    }

    /// Completes the outgoing handover. Only the jump follows.
    pub fn depart(&mut self, hop: &Hop) -> Result<()> {
        self.preserve(hop)?;
        check_room_to_start(&self.participants.all(), &self.handovers, hop, 0)?;
        for participant in self.participants.all_mut() {
            participant.depart(&mut self.handovers, hop)?;
        }
        self.seal()?;
        // Linux does not know the seal, and would never free its page.
        if let Some(outgoing) = self.handovers.outgoing_mut().filter(|_| hop.image.is_linux()) {
            outgoing.strip_seal();
        }
        Ok(())
    }

    /// If `error` is a lack of memory, this says how much `hop` lacks.
    pub fn explain(&self, error: anyhow::Error, hop: &Hop, for_loader: Demand) -> anyhow::Error {
        let demand = total_demand(&self.participants.all(), &self.handovers, hop, for_loader);
        budget::explain(error, &self.handovers, demand)
    }
}
