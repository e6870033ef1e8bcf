//! Who takes part in a hop.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::any::Any;

use baton_kho::subtree::selftest;
use baton_store::Store;
use baton_update::{Files, Handovers, Participant, Relay, Reserved, Roster};

use crate::hop::HopData;
use crate::{Boot, ChosenKeeper};

/// They take their turns in this order.
pub struct Participants {
    pub hop: HopData,
    pub reserved: Reserved,
    pub relay: Relay,
    pub extensions: Joined,
    pub files: ChosenKeeper,
    pub additions: Joined,
    /// It is preserved from the moment it is made, so a hop has nothing to ask of it.
    pub selftest: Option<selftest::Saved>,
}

impl Participants {
    pub fn store(&self) -> &Store {
        self.files.get().store()
    }
}

impl Roster for Participants {
    fn all(&self) -> Vec<&dyn Participant> {
        let mut all: Vec<&dyn Participant> = alloc::vec![&self.hop, &self.reserved, &self.relay];
        all.extend(self.extensions.0.iter().map(|joined| &**joined));
        all.push(&self.files);
        all.extend(self.additions.0.iter().map(|joined| &**joined));
        all
    }

    fn all_mut(&mut self) -> Vec<&mut dyn Participant> {
        let mut all: Vec<&mut dyn Participant> =
            alloc::vec![&mut self.hop, &mut self.reserved, &mut self.relay];
        all.extend(self.extensions.0.iter_mut().map(|joined| &mut **joined));
        all.push(&mut self.files);
        all.extend(self.additions.0.iter_mut().map(|joined| &mut **joined));
        all
    }
}

/// Participants whose types the core does not know. Their owners find them by those types.
#[derive(Default)]
pub struct Joined(Vec<Box<dyn Participant>>);

impl Joined {
    pub fn push(&mut self, participant: Box<dyn Participant>) {
        self.0.push(participant);
    }

    pub fn get<P: Participant>(&self) -> Option<&P> {
        self.0.iter().find_map(|joined| (&**joined as &dyn Any).downcast_ref())
    }

    pub fn get_mut<P: Participant>(&mut self) -> Option<&mut P> {
        self.iter_mut().find_map(<dyn Any>::downcast_mut)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut dyn Any> {
        self.0.iter_mut().map(|joined| &mut **joined as &mut dyn Any)
    }
}

/// The participant for the files: [`Files`] itself, or an addition that takes them further.
pub trait Keeper: Participant {
    fn keep(files: Files, boot: &Boot) -> Self;

    fn get(&self) -> &Files;

    /// The files are about to change.
    fn get_mut(&mut self, handovers: &mut Handovers) -> &mut Files;
}

impl Keeper for Files {
    fn keep(files: Files, _: &Boot) -> Self {
        files
    }

    fn get(&self) -> &Files {
        self
    }

    fn get_mut(&mut self, _: &mut Handovers) -> &mut Files {
        self
    }
}
