//! Baton, a small kernel that replaces itself while the data in RAM stays where it is.
//!
//! This crate is the whole kernel. An image is a program that calls [`kernel!`], and may add a
//! subsystem of its own as an [`Extension`]. To read it, start at `boot::start`.
//!
//! All outside `additions` is the core, which works with none of them. `hooks` is where they meet.
#![no_std]

extern crate alloc;

mod additions;
mod arch;
mod boot;
mod cmdline;
pub mod console;
mod extension;
mod files;
mod heap;
mod hooks;
mod hop;
mod image;
mod initrd;
mod kexec;
mod loader;
mod panic;
mod participants;
pub mod shell;
mod vmalloc;

use alloc::boxed::Box;

use additions::{ABILITIES, ADDITIONS, ChosenKeeper};
use anyhow::{Result, ensure};
use baton_kho::{Incoming, Outgoing};
use baton_mem::{AddressSpace, Memory};
use baton_store::Store;
use baton_update::{Handovers, Participant, Update};
use boot::Boot;
#[doc(hidden)]
pub use boot::start;
pub use extension::Extension;
use hooks::Moment;
#[doc(hidden)]
pub use image::Identity;
use participants::Participants;

/// The state of the running kernel.
pub struct Kernel {
    /// Physical memory.
    pub memory: &'static Memory,
    boot: &'static Boot,
    /// All that survives a hop, and the hop itself.
    update: Update<Participants, loader::Successor>,
    input: hop::Input,
    /// How many commands have failed.
    failures: u64,
}

impl Kernel {
    /// The vmalloc area.
    pub fn address_space(&self) -> &'static dyn AddressSpace {
        &vmalloc::VMALLOC
    }

    /// Whether a valid handover came in.
    pub fn is_kho_boot(&self) -> bool {
        self.handovers().incoming().is_some()
    }

    /// The incoming handover, to restore from. This is [`Update::reopen`].
    pub fn incoming(&mut self) -> Option<&mut Incoming> {
        self.update.reopen()
    }

    /// The outgoing handover, to preserve into. This is [`Update::change`].
    pub fn outgoing(&mut self) -> Result<&mut Outgoing> {
        let (_, handovers) = self.update.change();
        ensure!(handovers.is_enabled() || handovers.refusal().is_some(), "KHO is off");
        handovers.make_outgoing()
    }

    /// Makes `participant` part of every hop, and lets it restore what came in. The place to call
    /// this is [`Extension::start`].
    pub fn join(&mut self, mut participant: impl Participant) {
        for setback in self.update.restore_late(&mut participant) {
            println!("{setback}");
        }
        self.roster_mut().extensions.push(Box::new(participant));
    }

    /// The participant of type `P` that has joined, to look at.
    pub fn participant<P: Participant>(&self) -> Option<&P> {
        self.roster().extensions.get()
    }

    /// The same, to change, with the handovers that it may have to change too.
    pub fn change_participant<P: Participant>(&mut self) -> Option<(&mut P, &mut Handovers)> {
        let (roster, handovers) = self.update.change();
        Some((roster.extensions.get_mut()?, handovers))
    }

    /// Runs one line as the shell would.
    pub fn run_line(&mut self, line: &str) -> Result<()> {
        shell::run_line(self, line)
    }

    fn handovers(&self) -> &Handovers {
        self.update.handovers()
    }

    fn roster(&self) -> &Participants {
        self.update.roster()
    }

    /// This is [`Update::change`], for a change that leaves the handovers alone.
    fn roster_mut(&mut self) -> &mut Participants {
        let (roster, _) = self.update.change();
        roster
    }

    fn store(&self) -> &Store {
        self.roster().store()
    }

    /// Tells each addition what is happening.
    fn announce(&mut self, moment: Moment) {
        for addition in ADDITIONS {
            addition.on(self, moment);
        }
    }
}
