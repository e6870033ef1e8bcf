//! What a kind of data has to do to survive a hop.
//!
//! Data that is always preserved needs only [`Participant::restore`] and
//! [`Participant::preserve_always`]. The other methods are for data that borrows scratch until a
//! successor needs that, or that some successors cannot take.

use alloc::vec::Vec;
use core::any::Any;

use anyhow::Result;
use baton_mem::AllocError;

use crate::handovers::Handovers;
use crate::hop::Hop;
use crate::loss::Loss;

/// An owner of data that survives a hop. Every method may be left out.
///
/// The methods that preserve are called again and again. Each brings the outgoing handover up to
/// date, and does nothing if it is up to date already. If one fails, the participant's data has to be
/// whole, and [`Self::unpreserve`] takes out what was put in.
#[expect(unused_variables, reason = "the names are for those who implement it")]
pub trait Participant: Any {
    /// Takes its data out of the incoming handover, through [`Handovers::restore`]. It runs once,
    /// in the blackout, which is the time between the jump and the prompt, so it should be quick.
    fn restore(&mut self, handovers: &mut Handovers) {}

    /// Takes what [`Self::restore`] has put off. It runs after the blackout, or earlier if anything
    /// else is about to touch the incoming handover.
    fn finish_restoring(&mut self, handovers: &mut Handovers) {}

    /// Preserves what goes out whether or not a successor is loaded. It first runs after the
    /// blackout.
    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        Ok(())
    }

    /// Refuses a hop that cannot be made at all. It runs first in a load.
    fn check(&self, handovers: &Handovers, hop: &Hop) -> Result<()> {
        Ok(())
    }

    /// What `hop` would lose. The warnings and the need for `--force` come from this alone.
    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        Vec::new()
    }

    /// An upper bound on the memory that [`Self::preserve`] and [`Self::evacuate`] would take.
    fn demand(&self, handovers: &Handovers, hop: &Hop) -> Demand {
        Demand::default()
    }

    /// The least number of its pages outside scratch that `hop` does not carry. The successor finds
    /// those free.
    fn dropped_pages(&self, handovers: &Handovers, hop: &Hop) -> u64 {
        0
    }

    /// Preserves what `hop` carries. It runs at the load, at idle after a change, and at the jump.
    fn preserve(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        Ok(())
    }

    /// Moves whatever it still has in scratch out of the successor's way.
    fn evacuate(&mut self) -> Result<(), AllocError> {
        Ok(())
    }

    /// Undoes [`Self::preserve`]. If another hop comes `next`, whatever that hop carries too may
    /// stay preserved.
    fn unpreserve(&mut self, handovers: &mut Handovers, next: Option<&Hop>) {}

    /// Does what has to wait for the last moment. Only the seal follows, and then the jump.
    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        Ok(())
    }

    /// Stops all that still uses what came in and nobody claimed, since that is about to be freed.
    fn before_discard(&mut self, handovers: &Handovers) {}

    /// Frees what it keeps only for a relay, after the incoming handover has been given up, and
    /// says how many pages that was.
    fn discard(&mut self, handovers: &mut Handovers) -> u64 {
        0
    }
}

/// How many pages outside scratch a load takes, at most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    /// Pages for data that has to leave scratch. A load that fails does not give these back, so it makes
    /// sure of all its memory before it moves anything.
    pub to_move: u64,
    /// Pages for data that the hop drops, and that [`Participant::evacuate`] would move. If memory is
    /// too short for that, the successor has to fit around it.
    pub in_the_way: u64,
    /// Pages for blobs and the like. The update itself counts the radix tree.
    pub other: u64,
}

/// All participants of a kernel.
///
/// They are preserved in this order, so those that move much data come last: then nothing has
/// moved if another one refuses.
pub trait ParticipantList {
    /// Each participant, to look at.
    fn all(&self) -> Vec<&dyn Participant>;

    /// Each participant, to change, in the same order.
    fn all_mut(&mut self) -> Vec<&mut dyn Participant>;
}
