//! The steps that the transitions of an update are made of. Each asks all participants in turn.

use alloc::format;
use alloc::vec::Vec;

use anyhow::{Context, Result, anyhow, ensure};
use baton_kho::radix::RadixTree;
use baton_mem::{AllocError, Order, PAGE_SIZE, Size};

use crate::handovers::Handovers;
use crate::hop::Hop;
use crate::loss::Loss;
use crate::participant::{Demand, Participant, Roster};
use crate::shortage::{Shortage, is_out_of_memory};

/// What the steps act on.
pub(crate) struct Parts<R> {
    pub handovers: Handovers,
    pub roster: R,
}

/// How the memory that a hop takes compares with what is free.
pub(crate) struct Budget {
    /// Whether data that the hop carries has to leave scratch.
    pub must_move: bool,
    /// What may be lacking.
    pub shortage: Option<Shortage>,
    /// The pages that it takes for what it carries, and for the successor's image.
    pub taken: u64,
}

impl<R: Roster> Parts<R> {
    /// Runs `step` for each participant, until it fails.
    fn each(
        &mut self,
        step: &dyn Fn(&mut dyn Participant, &mut Handovers) -> Result<()>,
    ) -> Result<()> {
        self.roster
            .all_mut()
            .into_iter()
            .try_for_each(|participant| step(participant, &mut self.handovers))
    }

    pub fn check(&self, hop: &Hop) -> Result<()> {
        const VERSION: u32 = baton_kho::abi::VERSION;
        let reads_it = hop.image.manifest().is_none_or(|manifest| manifest.reads_handover(VERSION));
        ensure!(
            reads_it || !self.handovers.hands_over(),
            "it cannot read handovers of version kho-v{VERSION}"
        );
        self.roster
            .all()
            .into_iter()
            .try_for_each(|participant| participant.check(&self.handovers, hop))
    }

    pub fn losses(&self, hop: &Hop) -> Vec<Vec<Loss>> {
        self.roster
            .all()
            .into_iter()
            .map(|participant| participant.losses(&self.handovers, hop))
            .collect()
    }

    pub fn preserve_always(&mut self) -> Result<()> {
        if self.handovers.refusal().is_some() {
            return Ok(());
        }
        // One that fails does not keep the others from it.
        let all = self.roster.all_mut().into_iter();
        let outcomes: Vec<Result<()>> =
            all.map(|participant| participant.preserve_always(&mut self.handovers)).collect();
        outcomes.into_iter().collect()
    }

    pub fn preserve(&mut self, hop: &Hop) -> Result<()> {
        if !self.handovers.hands_over() {
            return Ok(());
        }
        self.preserve_always()?;
        self.each(&|participant, handovers| participant.preserve(handovers, hop))
    }

    fn unpreserve(&mut self, next: Option<&Hop>) {
        for participant in self.roster.all_mut().into_iter().rev() {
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

    /// Makes the outgoing handover that of `hop`, and clears scratch.
    pub fn prepare(&mut self, hop: &Hop, may_move: bool) -> Result<()> {
        self.unpreserve(Some(hop));
        self.preserve(hop)?;
        if may_move && self.handovers.hands_over() {
            self.each(&|participant, _| Ok(participant.evacuate()?))?;
        }
        self.seal()
    }

    /// Lets each participant preserve its data that need not move any, so that it refuses `hop`
    /// before anything has moved.
    pub fn preserve_in_place(&mut self, hop: &Hop) -> Result<()> {
        self.unpreserve(Some(hop));
        self.preserve_always()?;
        self.each(&|participant, handovers| match participant.demand(handovers, hop).to_move {
            0 => participant.preserve(handovers, hop),
            _ => Ok(()),
        })
    }

    /// Puts the outgoing handover back as it was for `hop`, or with no successor.
    pub fn fall_back(&mut self, hop: Option<&Hop>) {
        self.unpreserve(hop);
        if let Some(outgoing) = self.handovers.outgoing_mut() {
            outgoing.trim();
        }
        // The memory for this has just been freed. If it fails even so, the jump tries again.
        if let Some(hop) = hop {
            let _ = self.preserve(hop).and_then(|()| self.seal());
        }
    }

    pub fn depart(&mut self, hop: &Hop) -> Result<()> {
        self.preserve(hop)?;
        self.check_room_to_start(hop, 0)?;
        self.each(&|participant, handovers| participant.depart(handovers, hop))?;
        self.seal()?;
        // Linux would only keep the seal's page out of use.
        if hop.image.is_linux()
            && let Some(outgoing) = self.handovers.outgoing_mut()
        {
            outgoing.strip_seal();
        }
        Ok(())
    }

    /// Compares an upper bound on the memory that `hop` takes with what is free.
    pub fn budget(&self, hop: &Hop, for_loader: Demand) -> Budget {
        let mut sum = for_loader;
        sum.other += RadixTree::max_nodes(self.handovers.memory().ram(), Order::MAX_ALLOC);
        for participant in self.roster.all() {
            let demand = participant.demand(&self.handovers, hop);
            sum.to_move += demand.to_move;
            sum.in_the_way += demand.in_the_way;
            sum.other += demand.other;
        }
        let taken = sum.to_move + sum.other;
        Budget {
            must_move: sum.to_move > 0 && self.handovers.hands_over(),
            shortage: self.shortage(taken + sum.in_the_way),
            taken,
        }
    }

    /// Refuses `hop` if its successor could not start in what is left outside scratch, once `taken`
    /// more pages are gone from there.
    pub fn check_room_to_start(&self, hop: &Hop, taken: u64) -> Result<()> {
        let needed = hop.image.needs_outside_scratch(self.handovers.memory().ram());
        if needed == 0 || !self.handovers.hands_over() {
            return Ok(());
        }
        let mut lacking = needed / PAGE_SIZE;
        for participant in self.roster.all() {
            lacking = lacking.saturating_sub(participant.dropped_pages(&self.handovers, hop));
        }
        match self.shortage(taken + lacking) {
            Some(shortage) if lacking > 0 => Err(shortage).with_context(|| {
                format!("{} needs {} of its own to start", hop.image.release(), Size(needed))
            }),
            _ => Ok(()),
        }
    }

    /// What has to be freed for `needed` pages outside scratch, if anything.
    fn shortage(&self, needed: u64) -> Option<Shortage> {
        let usage = self.handovers.memory().usage(None);
        let lacking = needed.saturating_sub(usage.free - usage.scratch_free);
        // The pages that are freed may be scattered, and then the files need a larger index.
        (lacking > 0).then_some(Shortage(lacking + lacking.div_ceil(4)))
    }

    /// Says what to do about a lack of memory.
    pub fn explain(&self, error: anyhow::Error, hop: &Hop, for_loader: Demand) -> anyhow::Error {
        let is_scratch_full = matches!(
            error.downcast_ref(),
            Some(baton_boot::loader::LoadError::Alloc(AllocError::ScratchFull))
        );
        if is_scratch_full && self.handovers.refusal().is_some() {
            return anyhow!(
                "files, or this kernel, fill the scratch that it needs: remove some with rm",
            );
        }
        match self.budget(hop, for_loader).shortage {
            Some(shortage) if is_out_of_memory(&error) && self.handovers.hands_over() => {
                shortage.into()
            }
            _ => error,
        }
    }
}
