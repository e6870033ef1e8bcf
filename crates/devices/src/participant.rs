//! Carrying the devices across a hop.
//!
//! The device table is preserved from its start, so a load has nothing to save. What is left to do
//! is to take over the table that came in, and to stop the devices before a jump that they would
//! not survive. They have to stop before their programs' pages are freed, which
//! [`Userspace`](baton_programs::Userspace) sees to.

use alloc::vec::Vec;
use alloc::{format, vec};

use anyhow::Result;
use baton_kho::Kept;
use baton_programs::{devices_survive, format as programs};
use baton_update::{Handovers, Hop, Loss, Participant};

use crate::devices::Devices;
use crate::format::{ABILITY, NAME};

impl Participant for Devices {
    fn restore(&mut self, handovers: &mut Handovers) {
        handovers.restore(NAME, |incoming| {
            let kept = Kept::restore(incoming)?;
            // SAFETY: the table has just been claimed from the handover, and so lies in its memory.
            unsafe { self.use_table(incoming.memory(), kept) };
            Ok(())
        });
        self.has_unadopted = handovers.refusal().is_some() || handovers.has_unclaimed(NAME);
    }

    /// Preserves the device table that came in, or frees the table if no file is open.
    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        let Some(state) = self.state() else { return Ok(()) };
        if state.files.iter().all(|file| file.program == 0) {
            self.close_table(handovers.make_outgoing()?);
        } else {
            self.activate(handovers.make_outgoing()?)?;
        }
        Ok(())
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        let owners = self.state().into_iter().flat_map(|state| &state.files);
        let newest = owners.map(|file| file.program).max().unwrap_or(0);
        let are_in_use = newest != 0 || self.are_unadopted_running();
        if !are_in_use || devices_survive(handovers, hop, NAME, ABILITY) {
            return vec![];
        }
        let warning = "the successor cannot adopt devices, so they will be stopped";
        let loss = Loss::of_data(warning.into(), "devices", newest);
        vec![loss.needing_force(format!("{warning}: add --force to do it anyway"))]
    }

    fn before_discard(&mut self, handovers: &Handovers) {
        self.stop_unadopted();
        self.has_unadopted = false;
        // The devices' programs were refused, and their pages are about to be freed.
        if handovers.has_unclaimed(programs::NAME) {
            self.close_files(&|_, _| true);
        }
    }

    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        let may_be_running = self.tables.is_some() || self.has_unadopted;
        if may_be_running && !devices_survive(handovers, hop, NAME, ABILITY) {
            self.stop_unadopted();
            if self.tables.is_some() {
                self.close_table(handovers.make_outgoing()?);
            }
        }
        Ok(())
    }
}
