//! Making sure of a load's memory before anything moves.
//!
//! A load moves data out of scratch, and a load that then fails does not move it back. So the update
//! first adds up the most that each participant could need, and refuses the load if that much is not
//! free. The same sum tells the user how much to free.

use anyhow::anyhow;
use baton_boot::loader::LoadError;
use baton_kho::radix::RadixTree;
use baton_mem::{AllocError, Order, PAGE_SIZE};

use crate::handovers::{Handovers, is_out_of_memory};
use crate::hop::Hop;
use crate::participant::{Demand, Participant};

/// A hop lacks memory outside scratch. With this many pages more, it would not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("out of memory outside scratch: free {} KiB", .0 * PAGE_SIZE / 1024)]
pub struct Shortage(pub u64);

/// Adds what the participants and the radix tree may need for `hop` to the loader's `demand`.
pub(crate) fn total_demand(
    participants: &[&dyn Participant],
    handovers: &Handovers,
    hop: &Hop,
    mut demand: Demand,
) -> Demand {
    demand.other += RadixTree::max_nodes(handovers.memory().ram(), Order::MAX_ALLOC);
    for participant in participants {
        let Demand { to_move, in_the_way, other } = participant.demand(handovers, hop);
        demand.to_move += to_move;
        demand.in_the_way += in_the_way;
        demand.other += other;
    }
    demand
}

impl Demand {
    pub(crate) fn shortage(self, handovers: &Handovers) -> Option<Shortage> {
        shortage(handovers, self.to_move + self.in_the_way + self.other)
    }
}

/// What has to be freed so that `needed` pages outside scratch are free, if anything has to.
pub(crate) fn shortage(handovers: &Handovers, needed: u64) -> Option<Shortage> {
    let usage = handovers.memory().usage(None);
    let lacking = needed.saturating_sub(usage.free - usage.scratch_free);
    // The pages that are freed may be scattered, and then the files need a larger index.
    (lacking > 0).then_some(Shortage(lacking + lacking.div_ceil(4)))
}

/// If `error` is a lack of memory, this replaces it by one that says what to do about it.
pub(crate) fn explain(
    error: anyhow::Error,
    handovers: &Handovers,
    demand: Demand,
) -> anyhow::Error {
    let is_scratch_full =
        matches!(error.downcast_ref(), Some(LoadError::Alloc(AllocError::ScratchFull)));
    if is_scratch_full && handovers.refusal().is_some() {
        return anyhow!(
            "files, or this kernel, fill the scratch that it needs: remove some with rm"
        );
    }
    match demand.shortage(handovers) {
        Some(shortage) if is_out_of_memory(&error) && handovers.hands_over() => shortage.into(),
        _ => error,
    }
}
