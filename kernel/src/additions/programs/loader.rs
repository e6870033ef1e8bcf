//! Moving the files out of scratch in slices, so that a load does not keep programs waiting.
//!
//! The files would leave scratch when they are preserved, in one go. This wraps the core's loader,
//! and moves them beforehand.

use alloc::vec::Vec;

use anyhow::Result;
use baton_kho::Handover;
use baton_update::{Demand, Handovers, Hop, Loader, Participant};

use crate::files::SLICE;
use crate::loader::{ImageLoader, Load, Successor};
use crate::participants::Participants;
use crate::pause::with_pauses;
use crate::{Boot, Kernel};

pub struct SlicingLoader {
    loader: ImageLoader,
    boot: &'static Boot,
}

impl SlicingLoader {
    /// Returns `None` unless `hop` carries files that lie in scratch.
    pub fn new(kernel: &Kernel, load: &Load, hop: &Hop) -> Result<Option<Self>> {
        if kernel.participants().files.demand(kernel.handovers(), hop).to_move == 0 {
            return Ok(None);
        }
        Ok(Some(Self { loader: ImageLoader::for_load(kernel, load)?, boot: kernel.boot }))
    }
}

impl Loader<Participants, Successor> for SlicingLoader {
    /// A loader that moves anything has to say so. The update then lets the other participants
    /// refuse the hop first.
    fn demand(&self, all: &Participants, hop: &Hop, handover: Option<&Handover>) -> Result<Demand> {
        Ok(Demand { to_move: 1, ..self.loader.demand(all, hop, handover)? })
    }

    fn make_room(&mut self, all: &mut Participants, handovers: &mut Handovers) -> Result<()> {
        let mut from = Vec::new();
        // Whatever fails here fails again when the files are preserved, with a better message.
        while let Ok(Some(mut step)) = all.files.store_mut().begin_move(&from) {
            with_pauses(all, handovers, self.boot, |view| {
                step.copy(view.files.store(), SLICE, view.pause)
            });
            let Ok(name) = all.files.store_mut().finish_move(step) else { break };
            from = name;
        }
        Ok(())
    }

    fn load(
        &mut self,
        all: &Participants,
        handovers: &Handovers,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Successor> {
        self.loader.load(all, handovers, hop, handover)
    }

    fn load_with_pauses(
        &mut self,
        all: &mut Participants,
        handovers: &mut Handovers,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Successor> {
        self.loader.load_with_pauses(all, handovers, hop, handover)
    }
}
