//! The states of an update, and every transition between them.
//!
//! The time without a working kernel should be short, so an update does its slow work outside that
//! time. The old kernel preserves its data when it *loads* the successor, and goes on serving until
//! the jump. The new kernel first restores only what it needs to give a prompt, and does the rest
//! when it *begins* to serve.
//!
//! ```text
//!            begin            load              change
//! starting ────────> serving ────────> loaded ─────────> loaded, and changed since the seal
//!                       ^               │  ^ <─────────     │
//!                       └─── unload ────┤  └ load  idle     │
//!                                       └────── exec ───────┴──> the successor
//! ```

use alloc::vec::Vec;
use core::mem;

use anyhow::{Context, Result, bail};
use baton_kho::{Handover, Incoming};

use crate::budget::total_demand;
use crate::clients::check_room_to_start;
use crate::handovers::{Handovers, RestoreFailure};
use crate::hop::Hop;
use crate::loss::{Loss, check_consent};
use crate::participant::{Demand, Participant, ParticipantList};
use crate::steps::Data;

/// Puts a successor into memory. `R` are the participants, and `S` is a successor that has been
/// loaded. Dropping an `S` frees all its memory.
pub trait Loader<R, S> {
    /// Refuses a successor that can never be loaded. Otherwise it returns the most pages that the
    /// successor takes outside scratch, once the participants have left scratch.
    fn demand(&self, participants: &R, hop: &Hop, handover: Option<&Handover>) -> Result<Demand>;

    /// Moves data out of the way, before the participants preserve it.
    fn make_room(&mut self, _participants: &mut R, _handovers: &mut Handovers) -> Result<()> {
        Ok(())
    }

    /// Writes the successor to memory, with `handover` attached. A failure changes nothing.
    fn load(
        &mut self,
        participants: &R,
        handovers: &Handovers,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<S>;

    /// The update calls this in place of [`Self::load`]. A loader that has its own version can let
    /// participants work while it writes. What they change is sealed again before the jump.
    fn load_with_pauses(
        &mut self,
        participants: &mut R,
        handovers: &mut Handovers,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<S> {
        self.load(participants, handovers, hop, handover)
    }
}

struct Successor<S> {
    loaded: S,
    hop: Hop,
    /// For each participant, the losses that the load has warned of.
    warned_of: Vec<Vec<Loss>>,
}

/// All state of an update, with the participants `R` and a successor that is loaded as an `S`.
pub struct Update<R, S> {
    pub(crate) data: Data<R>,
    successor: Option<Successor<S>>,
    /// Whether [`Self::begin`] is still to come.
    is_starting: bool,
    /// Whether [`Self::finish_restoring`] has work to do.
    is_restoring: bool,
    /// Whether the data may have changed since the handover was last sealed.
    is_changed: bool,
}

impl<R: ParticipantList, S> Update<R, S> {
    /// Lets each participant restore its own data, and returns what could not be restored.
    pub fn start(mut handovers: Handovers, mut participants: R) -> (Self, Vec<RestoreFailure>) {
        for participant in participants.all_mut() {
            participant.restore(&mut handovers);
        }
        let failures = mem::take(&mut handovers.failures);
        let data = Data { handovers, participants };
        let update = Self {
            data,
            successor: None,
            is_starting: true,
            is_restoring: true,
            is_changed: false,
        };
        (update, failures)
    }

    /// The two handovers.
    pub fn handovers(&self) -> &Handovers {
        &self.data.handovers
    }

    /// The participants.
    pub fn participants(&self) -> &R {
        &self.data.participants
    }

    /// The successor that is loaded, and the hop to it.
    pub fn loaded(&self) -> Option<(&S, &Hop)> {
        self.successor.as_ref().map(|successor| (&successor.loaded, &successor.hop))
    }

    /// Whether [`Self::begin`] is still to come.
    pub fn is_starting(&self) -> bool {
        self.is_starting
    }

    /// Ends the start, with the work that could wait for the prompt: it frees the radix tree that
    /// came in, and begins the outgoing handover. Later calls do nothing.
    pub fn begin(&mut self) {
        if mem::take(&mut self.is_starting) {
            self.finish_restoring();
            if let Some(incoming) = self.data.handovers.incoming_mut() {
                incoming.trim();
            }
            // If memory is too short for this, a load will say so.
            let _ = self.data.preserve_always();
        }
    }

    /// Does only as much of [`Self::begin`] as it takes to read the data.
    pub fn finish_restoring(&mut self) {
        if mem::take(&mut self.is_restoring) {
            for participant in self.data.participants.all_mut() {
                participant.finish_restoring(&mut self.data.handovers);
            }
            for failure in mem::take(&mut self.data.handovers.failures) {
                log::warn!("{failure}");
            }
        }
    }

    /// Gives access to the data. The outgoing handover counts as outdated from then on, and is
    /// brought up to date by [`Self::idle`] or [`Self::exec`].
    pub fn change(&mut self) -> (&mut R, &mut Handovers) {
        self.is_changed = true;
        (&mut self.data.participants, &mut self.data.handovers)
    }

    /// Gives access to the incoming handover. If it is being relayed, that is undone until the
    /// next idle moment.
    pub fn reopen(&mut self) -> Option<&mut Incoming> {
        self.finish_restoring();
        let (_, handovers) = self.change();
        handovers.unrelay();
        handovers.incoming_mut()
    }

    /// Lets a participant that was not there at the start restore its own data.
    pub fn restore_late(&mut self, participant: &mut dyn Participant) -> Vec<RestoreFailure> {
        self.reopen();
        participant.restore(&mut self.data.handovers);
        self.is_restoring = self.is_starting;
        if !self.is_starting {
            let _ = participant.preserve_always(&mut self.data.handovers);
        }
        mem::take(&mut self.data.handovers.failures)
    }

    /// Does now what the jump would otherwise have to do.
    pub fn idle(&mut self) {
        self.begin();
        if let Some(successor) = self.successor.as_ref().filter(|_| self.is_changed) {
            self.is_changed = false;
            // After a failure the jump tries again, and reports it.
            let _ = self.data.preserve(&successor.hop).and_then(|()| self.data.seal());
        }
    }

    /// Refuses `hop` if a jump right after its load would be refused for what it loses.
    pub fn check_losses(&self, hop: &Hop) -> Result<()> {
        let losses = self.data.losses(hop);
        check_consent(&losses, &losses, hop.force)
    }

    /// Preserves the data and loads a successor. It returns what the hop would lose. After a failure
    /// nothing has moved, and the successor that was loaded before still is.
    pub fn load(&mut self, hop: Hop, loader: &mut dyn Loader<R, S>) -> Result<Vec<Loss>> {
        self.begin();
        let data = &mut self.data;
        data.check(&hop)?;
        let handover = data.handovers.for_successor(&hop);
        let handover = handover.map_err(|error| data.explain(error, &hop, Demand::default()))?;

        // What has moved stays moved, so nothing may move unless there is sure to be enough memory.
        let for_loader = loader.demand(&data.participants, &hop, handover.as_ref())?;
        let all = data.participants.all();
        let demand = total_demand(&all, &data.handovers, &hop, for_loader);
        check_room_to_start(&all, &data.handovers, &hop, demand.to_move + demand.other)?;
        let shortage = demand.shortage(&data.handovers);
        if let Some(shortage) =
            shortage.filter(|_| demand.to_move > 0 && data.handovers.hands_over())
        {
            bail!(shortage);
        }

        let mut attempt = || {
            if for_loader.to_move > 0 && data.handovers.hands_over() {
                data.preserve_in_place(&hop)?;
            }
            loader.make_room(&mut data.participants, &mut data.handovers)?;
            data.prepare(&hop, shortage.is_none())?;
            let Data { participants, handovers } = data;
            loader.load_with_pauses(participants, handovers, &hop, handover.as_ref())
        };
        let loaded = attempt().map_err(|error| {
            data.revert_to(self.successor.as_ref().map(|old| &old.hop));
            data.explain(error, &hop, for_loader)
        })?;

        // The point of commitment. This drops the successor that was loaded before.
        let warned_of = data.losses(&hop);
        let losses = warned_of.concat();
        self.successor = Some(Successor { loaded, hop, warned_of });
        self.is_changed = false;
        Ok(losses)
    }

    /// Drops the loaded successor, and says whether there was one.
    pub fn unload(&mut self) -> bool {
        let was_loaded = self.successor.take().is_some();
        if was_loaded {
            self.data.revert_to(None);
        }
        was_loaded
    }

    /// Frees what came in and nobody claimed, which also ends rescue mode. It says how many pages
    /// that has freed.
    pub fn discard(&mut self) -> u64 {
        if self.handovers().refusal().is_some() {
            // A successor that was loaded in rescue mode points at the handover that is given up.
            self.unload();
        }
        self.begin();
        let (participants, handovers) = self.change();
        for participant in participants.all_mut() {
            participant.before_discard(handovers);
        }
        let mut pages = handovers.discard();
        for participant in participants.all_mut() {
            pages += participant.discard(handovers);
        }
        let _ = self.data.preserve_always();
        pages
    }

    /// Completes the handover and calls `jump`. With `force` the user accepts whatever the hop
    /// loses. After a failure nothing is lost.
    pub fn exec<T>(
        &mut self,
        force: bool,
        jump: impl FnOnce(&mut R, &Handovers, &Hop, &mut S) -> T,
    ) -> Result<T> {
        self.is_changed = true;
        let data = &mut self.data;
        let Some(Successor { loaded, hop, warned_of }) = &mut self.successor else {
            bail!("no kernel is loaded: use `kexec load FILE` first");
        };
        if !force {
            check_consent(&data.losses(hop), warned_of, hop.force)?;
        }
        let outcome = data.depart(hop).map_err(|error| data.explain(error, hop, Demand::default()));
        outcome.context("cannot hand over")?;
        Ok(jump(&mut data.participants, &data.handovers, hop, loaded))
    }
}
