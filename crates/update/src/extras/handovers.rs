//! Calls on the two handovers that only additions make.

use anyhow::Result;
use baton_kho::{Error, Incoming, Outgoing};

use crate::handovers::{Arrived, Handovers};

impl Handovers {
    /// The outgoing handover, which is made now if it has to be, and [`Self::incoming_mut`].
    pub fn both(&mut self) -> Result<(&mut Outgoing, Option<&mut Incoming>)> {
        self.make_outgoing()?;
        let incoming =
            if let Arrived::Open(incoming) = &mut self.arrived { Some(incoming) } else { None };
        Ok((self.outgoing.as_mut().expect("it has just been made"), incoming))
    }

    /// See [`Incoming::withhold`]. It holds for a relay that is under way too.
    pub fn withhold(&mut self, name: Option<&str>) -> Result<(), Error> {
        let was_relayed = matches!(self.arrived, Arrived::Relayed(_));
        self.unrelay();
        if let Some(incoming) = self.incoming_mut() {
            incoming.withhold(name);
        }
        if was_relayed { self.relay() } else { Ok(()) }
    }
}
