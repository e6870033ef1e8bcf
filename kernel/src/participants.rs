//! Who takes part in a hop: the owners of all data that survives one.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::any::Any;

use baton_update::{Participant, ParticipantList, Relay, Reserved};

use crate::Files;
use crate::hop::HopData;

/// The participants take their turns in this order. The files come late because preserving them
/// moves data, which should not happen before another participant has had the chance to refuse.
pub struct Participants {
    pub hop: HopData,
    pub reserved: Reserved,
    pub relay: Relay,
    pub extensions: ByType,
    pub files: Files,
    pub additions: ByType,
}

impl ParticipantList for Participants {
    fn all(&self) -> Vec<&dyn Participant> {
        let mut all: Vec<&dyn Participant> = vec![&self.hop, &self.reserved, &self.relay];
        all.extend(self.extensions.0.iter().map(|joined| &**joined));
        all.push(&self.files);
        all.extend(self.additions.0.iter().map(|joined| &**joined));
        all
    }

    fn all_mut(&mut self) -> Vec<&mut dyn Participant> {
        let Self { hop, reserved, relay, extensions, files, additions } = self;
        let mut all: Vec<&mut dyn Participant> = vec![hop, reserved, relay];
        all.extend(extensions.0.iter_mut().map(|joined| &mut **joined));
        all.push(files);
        all.extend(additions.0.iter_mut().map(|joined| &mut **joined));
        all
    }
}

/// Participants whose types the core does not know. Their owners find them again by those types.
#[derive(Default)]
pub struct ByType(pub Vec<Box<dyn Participant>>);

impl ByType {
    pub fn get<P: Participant>(&self) -> Option<&P> {
        self.0.iter().find_map(|joined| (&**joined as &dyn Any).downcast_ref())
    }

    pub fn get_mut<P: Participant>(&mut self) -> Option<&mut P> {
        self.0.iter_mut().find_map(|joined| (&mut **joined as &mut dyn Any).downcast_mut())
    }
}
