//! The programs as a participant. They are preserved from their start, so a load has nothing to do.

use alloc::vec::Vec;
use alloc::{format, vec};
use core::ops::ControlFlow;

use anyhow::{Context, Result, ensure};
use baton_boot::Options;
use baton_kho::{Claims, Outgoing, Rehearsal};
use baton_mem::BlockSet;
use baton_update::{Handovers, Hop, Loss, Participant};
use zerocopy::FromBytes;

use crate::check::claim;
use crate::format::{Blob, MAX_PROGRAMS, NAME, OLDEST_VERSION};
use crate::host::Host;
use crate::programs::Programs;
use crate::region::Region;

fn adopts(hop: &Hop, version: u32) -> bool {
    hop.image.abilities().is_some_and(|abilities| abilities.adopts_programs(version))
}

/// Whether CPUs may be running programs that this kernel has not adopted.
fn has_unadopted(handovers: &Handovers) -> bool {
    handovers.refusal().is_some() || handovers.has_unclaimed(NAME)
}

/// The host of programs that are being dropped.
struct SilentHost;

impl Host for SilentHost {
    fn ticks(&self) -> u64 {
        0
    }

    fn print(&mut self, _: &[u8]) {}

    fn report(&mut self, _: core::fmt::Arguments<'_>) {}

    fn read(&self, _: &[u8], _: u64, _: &mut [u8]) -> Option<u64> {
        None
    }

    fn note_progress(&self) {}
}

impl Programs {
    /// Whether the successor takes the programs over. In rescue mode it gets the handover that came
    /// in, whatever its options say.
    fn is_adopted(&self, handovers: &Handovers, hop: &Hop) -> bool {
        let (options, _) = Options::parse(&hop.cmdline);
        let is_on = handovers.is_enabled() && options.kho != Some(false);
        // A successor that cannot read strays leaves them running, as this kernel has.
        let version = if self.region.is_some() { self.version } else { OLDEST_VERSION };
        adopts(hop, version) && (is_on || handovers.refusal().is_some())
    }

    /// Has to come before what is unclaimed is freed, since CPUs may be running in that.
    pub fn stop_unadopted(&self, handovers: &Handovers) {
        if has_unadopted(handovers) {
            (self.stop_cpus)(None);
        }
    }

    /// Preserves what came in. After a failure it goes on where it was.
    fn preserve_arrived(&mut self, outgoing: &mut Outgoing) -> Result<()> {
        let Some(((blob, blocks), region)) = self.arrived.as_ref().zip(self.region.as_mut()) else {
            return Ok(());
        };
        let failure = blocks.walk_sets(|set: BlockSet| match outgoing.tree().has_any(set) {
            true => ControlFlow::Continue(()),
            // SAFETY: `restore` has claimed them, and each is unpreserved before it is freed.
            false => unsafe { outgoing.preserve_set(set) }
                .map_or_else(ControlFlow::Break, ControlFlow::Continue),
        });
        failure.break_value().map_or(Ok(()), Err)?;
        (self.published, self.arrived) = (Some(outgoing.publish(NAME, blob)?), None);
        for slot in (0..MAX_PROGRAMS).filter(|_| self.has_hopped) {
            let process = region.process_mut(slot);
            process.hops = process.hops.wrapping_add(1);
        }
        self.abandon_cut_off();
        self.reserve.top_up(outgoing.memory());
        self.close_if_empty(outgoing);
        Ok(())
    }
}

impl Participant for Programs {
    fn restore(&mut self, handovers: &mut Handovers) {
        handovers.restore(NAME, |incoming| {
            let (blob, mut rehearsal) = (incoming.blob(NAME)?, Rehearsal::new(incoming)?);
            let blob = blob[..blob.len().min(64)].to_vec();
            let (span, levels, _) = claim(&blob, incoming, &mut rehearsal)?;
            let blocks = rehearsal.into_tree();
            let _: ControlFlow<()> =
                blocks.walk_sets(|set| ControlFlow::Continue(_ = incoming.claim(set)));
            incoming.finish_subtree(NAME);
            // SAFETY: the span has that size, and has just been claimed.
            self.region = Some(unsafe { Region::new(incoming.memory(), span, levels) });
            self.version = Blob::read_from_prefix(&blob).map_or(0, |(blob, _)| blob.version.get());
            self.arrived = Some((blob, blocks));
            Ok(())
        });
    }

    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        if self.arrived.is_some() {
            self.preserve_arrived(handovers.make_outgoing()?)
        } else {
            Ok(())
        }
    }

    fn check(&self, _: &Handovers, hop: &Hop) -> Result<()> {
        let is_way_back = adopts(hop, OLDEST_VERSION) && !adopts(hop, self.version);
        ensure!(
            self.region.is_none() || !is_way_back || hop.force,
            "it cannot adopt programs in version {} of their format: end them first, or add --force",
            self.version
        );
        Ok(())
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        let (count, newest) = (self.list().count(), self.list().map(|program| program.id).max());
        let newest = match newest {
            _ if self.is_adopted(handovers, hop) => return vec![],
            Some(newest) => newest,
            // Nobody knows whether there are any.
            None if has_unadopted(handovers) => {
                let warning =
                    "the successor cannot adopt programs, so any that came in are stopped";
                return vec![Loss::notice(warning.into())];
            }
            None => return vec![],
        };
        let loss = Loss::of_data(
            format!("the successor cannot adopt programs, so {count} will be ended"),
            "programs",
            newest,
        );
        vec![loss.needing_force(format!("the successor cannot adopt programs, so this would end {count}: add --force to do it anyway"))]
    }

    fn dropped_pages(&self, handovers: &Handovers, hop: &Hop) -> u64 {
        if self.is_adopted(handovers, hop) {
            return 0;
        }
        self.list().fold(0, |sum, program| sum.saturating_add(program.pages))
    }

    fn before_discard(&mut self, handovers: &Handovers) {
        self.stop_unadopted(handovers);
    }

    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        if self.region.is_none() && !has_unadopted(handovers) {
            return Ok(());
        }
        let is_adopted = self.is_adopted(handovers, hop);
        let passes_them_on = hop.relay || handovers.refusal().is_some();
        if !(is_adopted && passes_them_on) {
            self.stop_unadopted(handovers);
        }
        if !is_adopted && self.region.is_some() {
            (self.stop_cpus)(self.region.as_ref());
            self.abandon_cut_off();
            let outgoing = handovers.outgoing_mut().context("there is no handover")?;
            for id in Vec::from_iter(self.list().map(|program| program.id)) {
                self.remove(id, outgoing, &mut SilentHost)?;
            }
        }
        Ok(())
    }
}
