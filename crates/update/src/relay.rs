//! The participant for data that came in and that nobody has claimed.
//!
//! Such data belongs to a subsystem that this kernel does not have, or has been refused. With `--relay`
//! it goes on to the successor as it is. Otherwise it ends at the next hop, and the user is warned.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};

use anyhow::{Result, anyhow, ensure};
use baton_kho::Error;
use baton_mem::PAGE_SIZE;

use crate::handovers::Handovers;
use crate::hop::Hop;
use crate::loss::Loss;
use crate::participant::{Demand, Participant};

/// Passes the unclaimed rest of the incoming handover on, if the hop asks for that.
#[derive(Clone, Copy, Debug, Default)]
pub struct Relay;

fn unclaimed_pages(handovers: &Handovers) -> u64 {
    handovers.incoming().map_or(0, |incoming| incoming.unclaimed().pages())
}

impl Participant for Relay {
    fn check(&self, handovers: &Handovers, hop: &Hop) -> Result<()> {
        ensure!(
            !hop.relay || handovers.is_enabled() || unclaimed_pages(handovers) == 0,
            "nothing can be relayed while KHO is off"
        );
        Ok(())
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        let Some(incoming) = handovers.incoming().filter(|_| !hop.relay) else { return vec![] };
        let subtrees = incoming.subtrees().map(|subtree| format!("subtree {}", subtree.name));
        let kib = unclaimed_pages(handovers) * PAGE_SIZE / 1024;
        let dropped: Vec<String> =
            subtrees.chain((kib > 0).then(|| format!("{kib} KiB of unclaimed memory"))).collect();
        let warning = format!("without --relay these will be dropped: {}", dropped.join(", "));
        // A subtree that a participant has failed to restore was meant for this kernel, so the user
        // is sure to miss it. Dropping that takes more than a warning.
        match incoming.subtrees().find(|subtree| subtree.is_refused()) {
            _ if dropped.is_empty() => vec![],
            None => vec![Loss::notice(warning)],
            Some(subtree) => vec![Loss::of_data(warning, "subtrees", 0).needing_force(format!(
                "this would drop subtree {}, which was not restored: --relay passes it on, --force drops it",
                subtree.name
            ))],
        }
    }

    fn demand(&self, handovers: &Handovers, hop: &Hop) -> Demand {
        // The update counts tree nodes only for the orders that the allocator hands out, and these
        // blocks may have any order.
        let incoming = handovers.incoming().filter(|_| hop.relay);
        Demand {
            other: incoming.map_or(0, |incoming| incoming.unclaimed().nodes),
            ..Demand::default()
        }
    }

    fn dropped_pages(&self, handovers: &Handovers, hop: &Hop) -> u64 {
        if hop.relay { 0 } else { unclaimed_pages(handovers) }
    }

    fn preserve(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        if !hop.relay {
            return Ok(());
        }
        handovers.relay().map_err(|error| match error {
            Error::DuplicateName(name) => {
                anyhow!("subtree {name} cannot be relayed, because this kernel has one of its own")
            }
            other => other.into(),
        })
    }

    fn unpreserve(&mut self, handovers: &mut Handovers, next: Option<&Hop>) {
        if !next.is_some_and(|hop| hop.relay) {
            handovers.unrelay();
        }
    }
}
