//! Adding a subsystem to the kernel without changing the kernel's source.
//!
//! An image of its own links an [`Extension`] to this crate. The methods here are all that such an
//! extension can ask of the kernel. docs/tutorial.md shows them at work.

use alloc::boxed::Box;
use core::borrow::{Borrow, BorrowMut};

use anyhow::{Result, ensure};
use baton_kho::{Incoming, Outgoing};
use baton_mem::AddressSpace;
use baton_update::{Handovers, Participant};

use crate::shell::Command;
use crate::{Joined, Kernel, joined, println};

/// What an image adds to the kernel.
pub struct Extension {
    /// Runs on every boot, before the shell. This is the place to restore what came in.
    pub start: fn(&mut Kernel),
    /// More shell commands.
    pub commands: &'static [Command],
}

impl Extension {
    /// Adds nothing.
    pub const NONE: Self = Self { start: |_| {}, commands: &[] };
}

impl Kernel {
    /// Makes `participant` part of every hop, and lets it restore what came in. The place to call
    /// this is [`Extension::start`].
    pub fn join(&mut self, mut participant: impl Participant) {
        for failure in self.update.restore_late(&mut participant) {
            println!("{failure}");
        }
        self.participants_mut().extensions.0.push(Box::new(joined(participant)));
    }

    /// The participant of type `P` that has joined, to look at.
    pub fn participant<P: Participant>(&self) -> Option<&P> {
        self.participants().extensions.get::<Joined<P>>().map(Borrow::borrow)
    }

    /// The participant of type `P`, to change, with the handovers that it may have to change too.
    pub fn change_participant<P: Participant>(&mut self) -> Option<(&mut P, &mut Handovers)> {
        let (participants, handovers) = self.update.change();
        Some((participants.extensions.get_mut::<Joined<P>>()?.borrow_mut(), handovers))
    }

    /// Whether a valid handover came in.
    pub fn is_kho_boot(&self) -> bool {
        self.handovers().incoming().is_some()
    }

    /// The incoming handover, to restore from.
    pub fn incoming(&mut self) -> Option<&mut Incoming> {
        self.update.reopen()
    }

    /// The outgoing handover, to preserve into.
    pub fn outgoing(&mut self) -> Result<&mut Outgoing> {
        let (_, handovers) = self.update.change();
        ensure!(handovers.is_enabled() || handovers.refusal().is_some(), "KHO is off");
        handovers.make_outgoing()
    }

    /// The part of the address space in which vmalloc areas are mapped.
    pub fn address_space(&self) -> &'static dyn AddressSpace {
        &crate::vmalloc::VMALLOC
    }

    /// Runs one line as the shell would.
    pub fn run_line(&mut self, line: &str) -> Result<()> {
        crate::shell::run_line(self, line)
    }
}
