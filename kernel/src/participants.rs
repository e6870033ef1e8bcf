//! Who takes part in a hop. A new kind of state that survives is one more line here.

use alloc::boxed::Box;
use alloc::vec::Vec;

use baton_kho::subtree::selftest;
use baton_luo::Memfds;
use baton_programs::Programs;
use baton_update::{Participant, Relay, Reserved, Roster};

use crate::hop::HopData;
use crate::recovery::Recovery;

pub struct Participants {
    pub hop: HopData,
    pub reserved: Reserved,
    pub relay: Relay,
    pub extensions: Vec<Box<dyn Participant>>,
    /// [`Files`](baton_update::Files), wrapped in what takes them to Linux and back.
    pub files: Memfds,
    pub programs: Programs,
    /// It comes last, because it vouches for what the others have preserved.
    pub recovery: Option<Recovery>,
    /// It is preserved from the moment it is made, so a hop has nothing to ask of it.
    pub selftest: Option<selftest::Saved>,
}

impl Roster for Participants {
    fn all(&self) -> Vec<&dyn Participant> {
        let mut all: Vec<&dyn Participant> = alloc::vec![&self.hop, &self.reserved, &self.relay];
        all.extend(self.extensions.iter().map(|own| &**own));
        all.extend([&self.files as &dyn Participant, &self.programs]);
        all.extend(self.recovery.iter().map(|own| own as &dyn Participant));
        all
    }

    fn all_mut(&mut self) -> Vec<&mut dyn Participant> {
        let mut all: Vec<&mut dyn Participant> =
            alloc::vec![&mut self.hop, &mut self.reserved, &mut self.relay];
        all.extend(self.extensions.iter_mut().map(|own| &mut **own));
        all.extend([&mut self.files as &mut dyn Participant, &mut self.programs]);
        all.extend(self.recovery.iter_mut().map(|own| own as &mut dyn Participant));
        all
    }
}
