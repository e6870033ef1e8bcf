//! Keeping one subtree out of a relay.

use baton_kho::Error;

use crate::handovers::{Arrived, Handovers};

impl Handovers {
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
