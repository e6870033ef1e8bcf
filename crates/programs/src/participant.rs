//! Carrying the programs across a hop.
//!
//! Programs are preserved from their start, so a load has nothing to save. What is left to do is to
//! take over those that came in, and to end them before a jump to a kernel that cannot adopt them.
//!
//! Programs can also come in without being adopted: their subtree was refused, or this kernel is in
//! rescue mode. Other CPUs then go on running them, and have to be stopped before that memory is
//! freed.

use alloc::vec::Vec;
use alloc::{format, vec};

use anyhow::{Context, Result, ensure};
use baton_kho::Kept;
use baton_update::{Handovers, Hop, Loss, Participant};

use crate::adoption::{can_adopt, is_left_behind, will_adopt};
use crate::format::{Blob, MAX_PROGRAMS, NAME, OLDEST_VERSION};
use crate::host::Host;
use crate::programs::{OpenTable, Programs};
use crate::region::Region;

/// Whether CPUs may be running programs that this kernel has not adopted.
fn has_unadopted(handovers: &Handovers) -> bool {
    handovers.refusal().is_some() || handovers.has_unclaimed(NAME)
}

/// The host for ending programs just before the jump, when their last output is dropped.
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
}

impl Programs {
    /// Stops the other CPUs if they may be running programs that this kernel has not adopted. Call
    /// this before the unclaimed part of the incoming handover is freed, because those programs lie
    /// in it.
    pub fn stop_unadopted(&self, handovers: &Handovers) {
        if has_unadopted(handovers) {
            (self.stop_cpus)(None);
        }
    }

    /// The version in which a successor would get the programs. Programs that this kernel has not
    /// adopted count as the oldest: a successor that cannot read them leaves them running too.
    fn version(&self) -> u32 {
        self.table.as_ref().map_or(OLDEST_VERSION, |table| table.kept.version())
    }
}

impl Participant for Programs {
    fn restore(&mut self, handovers: &mut Handovers) {
        handovers.restore(NAME, |incoming| {
            let kept = Kept::<Blob>::restore(incoming)?;
            let span = kept.table().expect("`claim_pages` returns the table");
            // SAFETY: the span has the size of a table, and `kept` owns it for as long as the
            // region is used.
            let region = unsafe { Region::new(incoming.memory(), span, kept.get().levels.get()) };
            self.table = Some(OpenTable::new(region, kept));
            Ok(())
        });
    }

    /// Preserves the programs that came in. After a failure, the next call goes on from there.
    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        let Some(table) = self.table.as_mut().filter(|table| !table.kept.is_preserved()) else {
            return Ok(());
        };
        let outgoing = handovers.make_outgoing()?;
        table.kept.preserve(outgoing)?;
        table.handover = Some(outgoing.id());
        for slot in (0..MAX_PROGRAMS).filter(|_| self.has_hopped) {
            let process = table.region.process_mut(slot);
            process.hops = process.hops.wrapping_add(1);
        }
        table.reserve.top_up(outgoing.memory());
        self.abandon_cut_off();
        self.close_if_empty(outgoing);
        Ok(())
    }

    /// Refuses a successor that adopts programs, but only in an older version than they have.
    fn check(&self, _: &Handovers, hop: &Hop) -> Result<()> {
        let version = self.version();
        let is_too_old = can_adopt(hop, OLDEST_VERSION) && !can_adopt(hop, version);
        ensure!(
            !is_too_old || hop.force,
            "it cannot adopt programs in version {version} of their format: end them first, or add --force"
        );
        Ok(())
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        if will_adopt(handovers, hop, self.version()) {
            return vec![];
        }
        let Some(newest) = self.list().map(|program| program.id).max() else {
            // This kernel cannot tell whether what it has not adopted holds any programs.
            let warning = "the successor cannot adopt programs, so any that came in are stopped";
            return Vec::from_iter(has_unadopted(handovers).then(|| Loss::notice(warning.into())));
        };
        let count = self.list().count();
        let warning = format!("the successor cannot adopt programs, so {count} will be ended");
        let loss = Loss::of_data(warning, "programs", newest);
        vec![loss.needing_force(format!("the successor cannot adopt programs, so this would end {count}: add --force to do it anyway"))]
    }

    fn dropped_pages(&self, handovers: &Handovers, hop: &Hop) -> u64 {
        if will_adopt(handovers, hop, self.version()) {
            return 0;
        }
        self.list().fold(0, |sum, program| sum.saturating_add(program.pages))
    }

    fn before_discard(&mut self, handovers: &Handovers) {
        self.stop_unadopted(handovers);
    }

    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        if self.table.is_none() && !has_unadopted(handovers) {
            return Ok(());
        }
        let is_adopted = will_adopt(handovers, hop, self.version());
        if !is_adopted || is_left_behind(handovers, hop, NAME) {
            self.stop_unadopted(handovers);
        }
        if !is_adopted && self.table.is_some() {
            self.stop_running();
            let outgoing = handovers.outgoing_mut().context("there is no handover")?;
            for id in Vec::from_iter(self.list().map(|program| program.id)) {
                self.remove(id, outgoing, &mut SilentHost)?;
            }
        }
        Ok(())
    }
}
