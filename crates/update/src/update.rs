//! The states of an update, and every transition between them.
//!
//! ```text
//!             begin            load              change, reopen
//! Starting ────────> Serving ────────> Loaded ───────────────────> Changed
//!                       ^               │  ^ <───────────────────     │
//!                       └─── unload ────┤  └ load      idle, load     │
//!                                       └────────── exec ─────────────┴──> the successor
//! ```

use alloc::vec::Vec;
use core::mem;

use anyhow::{Context, Result, bail};
use baton_kho::{Handover, Incoming};

use crate::handovers::{Handovers, Setback};
use crate::hop::Hop;
use crate::loss::Loss;
use crate::participant::{Demand, Participant, Roster};
use crate::steps::Parts;

/// Puts a successor into memory. Dropping an `S` frees all that it has.
pub trait Loader<R, S> {
    /// Refuses a successor that can never be loaded, and else returns an upper bound on the pages
    /// that it takes outside scratch, once the participants have left that.
    fn demand(&self, roster: &R, hop: &Hop, handover: Option<&Handover>) -> Result<Demand>;

    /// Moves data out of the way, before the participants preserve it.
    #[expect(unused_variables, reason = "the names are for those who implement it")]
    fn make_room(&mut self, roster: &mut R, handovers: &mut Handovers) -> Result<()> {
        Ok(())
    }

    /// Writes it to memory. A failure changes nothing.
    fn load(
        &mut self,
        roster: &R,
        handovers: &Handovers,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<S>;
}

enum State<S> {
    /// The participants take what came in. Whatever can wait for the prompt does.
    Starting { has_restored_all: bool },
    /// No successor is loaded.
    Serving,
    /// A successor is loaded, and the outgoing handover is sealed for it, memory permitting.
    Loaded(Successor<S>),
    /// A successor is loaded, and the data may have changed since the last seal.
    Changed(Successor<S>),
}

struct Successor<S> {
    loaded: S,
    hop: Hop,
    /// For each participant, what the load has warned of.
    told: Vec<Vec<Loss>>,
}

impl<S> State<S> {
    fn successor(&self) -> Option<&Successor<S>> {
        match self {
            Self::Loaded(successor) | Self::Changed(successor) => Some(successor),
            Self::Starting { .. } | Self::Serving => None,
        }
    }
}

/// All state of an update, with the participants `R` and a successor that is loaded as an `S`.
pub struct Update<R, S> {
    state: State<S>,
    pub(crate) parts: Parts<R>,
}

impl<R: Roster, S> Update<R, S> {
    /// Lets each participant take what is its own, and returns what could not be restored.
    pub fn start(mut handovers: Handovers, mut roster: R) -> (Self, Vec<Setback>) {
        for participant in roster.all_mut() {
            participant.restore(&mut handovers);
        }
        let setbacks = handovers.take_setbacks();
        (
            Self {
                state: State::Starting { has_restored_all: false },
                parts: Parts { handovers, roster },
            },
            setbacks,
        )
    }

    /// The two handovers.
    pub fn handovers(&self) -> &Handovers {
        &self.parts.handovers
    }

    /// The participants.
    pub fn roster(&self) -> &R {
        &self.parts.roster
    }

    /// The successor that is loaded, and the hop to it.
    pub fn loaded(&self) -> Option<(&S, &Hop)> {
        self.state.successor().map(|successor| (&successor.loaded, &successor.hop))
    }

    /// Whether [`Self::begin`] is still to come.
    pub fn is_starting(&self) -> bool {
        matches!(self.state, State::Starting { .. })
    }

    /// Whether the start has ended, and no successor is loaded.
    pub fn is_serving(&self) -> bool {
        matches!(self.state, State::Serving)
    }

    /// Ends the start, and does what it has put off. Later calls do nothing.
    pub fn begin(&mut self) {
        if self.is_starting() {
            self.finish_restoring();
            self.state = State::Serving;
            if let Some(incoming) = self.parts.handovers.incoming_mut() {
                incoming.trim();
            }
            // If memory is too short, a load will say so.
            let _ = self.parts.preserve_always();
        }
    }

    /// Does as much of [`Self::begin`] as it takes to read the data.
    pub fn finish_restoring(&mut self) {
        if let State::Starting { has_restored_all: false } = self.state {
            self.state = State::Starting { has_restored_all: true };
            let Parts { handovers, roster } = &mut self.parts;
            for participant in roster.all_mut() {
                participant.finish_restoring(handovers);
            }
            for setback in handovers.take_setbacks() {
                log::warn!("{setback}");
            }
        }
    }

    /// Gives access to the data, after which the handover counts as outdated.
    pub fn change(&mut self) -> (&mut R, &mut Handovers) {
        self.state = match mem::replace(&mut self.state, State::Serving) {
            State::Loaded(successor) => State::Changed(successor),
            other => other,
        };
        (&mut self.parts.roster, &mut self.parts.handovers)
    }

    /// Gives access to the incoming handover. If it is being relayed, that is undone until the
    /// next idle moment.
    pub fn reopen(&mut self) -> Option<&mut Incoming> {
        self.finish_restoring();
        let (_, handovers) = self.change();
        handovers.unrelay();
        handovers.incoming_mut()
    }

    /// Lets a participant that was not there at the start take what is its own.
    pub fn restore_late(&mut self, participant: &mut dyn Participant) -> Vec<Setback> {
        self.reopen();
        participant.restore(&mut self.parts.handovers);
        if let State::Starting { has_restored_all } = &mut self.state {
            *has_restored_all = false;
        } else {
            let _ = participant.preserve_always(&mut self.parts.handovers);
        }
        self.parts.handovers.take_setbacks()
    }

    /// Does now what the jump would otherwise have to.
    pub fn idle(&mut self) {
        self.begin();
        self.state = match mem::replace(&mut self.state, State::Serving) {
            State::Changed(successor) => {
                // The jump tries again, and reports a failure.
                let _ = self.parts.preserve(&successor.hop).and_then(|()| self.parts.seal());
                State::Loaded(successor)
            }
            other => other,
        };
    }

    /// Refuses `hop` if a jump right after its load would be refused for what it loses.
    pub fn check_losses(&self, hop: &Hop) -> Result<()> {
        let losses = self.parts.losses(hop);
        check_consent(&losses, &losses, hop.force)
    }

    /// Loads a successor, and returns what the hop would lose. After a failure nothing has moved,
    /// and the successor that was loaded before still is.
    pub fn load(&mut self, hop: Hop, loader: &mut dyn Loader<R, S>) -> Result<Vec<Loss>> {
        self.begin();
        let (parts, old) = (&mut self.parts, self.state.successor());
        parts.check(&hop)?;
        let handover = parts
            .handovers
            .for_successor(&hop)
            .map_err(|error| parts.explain(error, &hop, Demand::default()))?;
        let for_loader = loader.demand(&parts.roster, &hop, handover.as_ref())?;
        // What has moved stays moved, so nothing may unless there is sure to be enough memory.
        let budget = parts.budget(&hop, for_loader);
        parts.check_room_to_start(&hop, budget.taken)?;
        if let Some(shortage) = budget.shortage.filter(|_| budget.must_move) {
            bail!(shortage);
        }
        let mut attempt = || {
            if for_loader.to_move > 0 && parts.handovers.hands_over() {
                parts.preserve_in_place(&hop)?;
            }
            loader.make_room(&mut parts.roster, &mut parts.handovers)?;
            parts.prepare(&hop, budget.shortage.is_none())?;
            loader.load(&parts.roster, &parts.handovers, &hop, handover.as_ref())
        };
        let loaded = attempt().map_err(|error| {
            parts.fall_back(old.map(|old| &old.hop));
            parts.explain(error, &hop, for_loader)
        })?;

        // The point of commitment. This drops the old successor.
        let told = parts.losses(&hop);
        let losses = told.concat();
        self.state = State::Loaded(Successor { loaded, hop, told });
        Ok(losses)
    }

    /// Drops the loaded successor, and says whether there was one.
    pub fn unload(&mut self) -> bool {
        let was_loaded = self.state.successor().is_some();
        if was_loaded {
            self.state = State::Serving;
            self.parts.fall_back(None);
        }
        was_loaded
    }

    /// Frees what came in and nobody claimed, leaves rescue mode, and says how many pages that freed.
    pub fn discard(&mut self) -> u64 {
        if self.handovers().refusal().is_some() {
            // A successor that was loaded in rescue mode points at the handover that is given up.
            self.unload();
        }
        self.begin();
        let (roster, handovers) = self.change();
        for participant in roster.all_mut() {
            participant.before_discard(handovers);
        }
        let mut pages = handovers.discard();
        for participant in roster.all_mut() {
            pages += participant.discard(handovers);
        }
        let _ = self.parts.preserve_always();
        pages
    }

    /// Completes the handover and calls `jump`. After a failure nothing is lost.
    pub fn exec<T>(
        &mut self,
        force: bool,
        jump: impl FnOnce(&mut R, &Handovers, &Hop, &mut S) -> T,
    ) -> Result<T> {
        self.change();
        let (parts, State::Changed(Successor { loaded, hop, told })) =
            (&mut self.parts, &mut self.state)
        else {
            bail!("no kernel is loaded: use `kexec load FILE` first");
        };
        if !force {
            check_consent(&parts.losses(hop), told, hop.force)?;
        }
        parts
            .depart(hop)
            .map_err(|error| parts.explain(error, hop, Demand::default()))
            .context("cannot hand over")?;
        Ok(jump(&mut parts.roster, &parts.handovers, hop, loaded))
    }
}

fn check_consent(losses: &[Vec<Loss>], told: &[Vec<Loss>], forced: bool) -> Result<()> {
    for (index, of_participant) in losses.iter().enumerate() {
        let told = told.get(index).map_or(&[][..], Vec::as_slice);
        if let Some(loss) = of_participant.iter().find(|loss| !loss.is_accepted(told, forced)) {
            bail!("{}", loss.refusal);
        }
    }
    Ok(())
}
