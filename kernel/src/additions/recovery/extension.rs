//! Pausing the watchdog while an extension's code runs.
//!
//! The kernel's own long work notes its progress, but an extension's need not. So the commands and
//! the participants of an extension are wrapped, and the wrappers pause the watchdog unless the
//! user has asked for it. The core calls the wrappers as it would call the originals.

use alloc::vec::Vec;
use core::borrow::{Borrow, BorrowMut};

use anyhow::{Context, Result};
use baton_mem::AllocError;
use baton_update::{Demand, Handovers, Hop, Loss, Participant};
use spin::Once;

use super::watchdog::Pause;
use crate::shell::{Args, Command};
use crate::{Extension, Kernel};

static COMMANDS: Once<&'static [Command]> = Once::new();

pub fn wrap_commands(extension: &mut Extension) {
    let originals = COMMANDS.call_once(|| extension.commands);
    let wrapped = originals.iter().map(|command| Command { run: run_command, ..*command });
    extension.commands = Vec::from_iter(wrapped).leak();
}

fn run_command(kernel: &mut Kernel, args: Args) -> Result<()> {
    let originals = COMMANDS.get().copied().unwrap_or(&[]);
    let original = originals.iter().rfind(|command| command.name == args.command.name);
    let _pause = Pause::for_extension();
    (original.context("the extension has no such command")?.run)(kernel, args)
}

/// A participant that an extension has joined.
pub struct Joined<P>(P);

pub fn joined<P>(participant: P) -> Joined<P> {
    Joined(participant)
}

impl<P> Borrow<P> for Joined<P> {
    fn borrow(&self) -> &P {
        &self.0
    }
}

impl<P> BorrowMut<P> for Joined<P> {
    fn borrow_mut(&mut self) -> &mut P {
        &mut self.0
    }
}

fn paused<T>(work: impl FnOnce() -> T) -> T {
    let _pause = Pause::for_extension();
    work()
}

#[warn(clippy::missing_trait_methods, reason = "a default would hide the participant's method")]
impl<P: Participant> Participant for Joined<P> {
    fn restore(&mut self, handovers: &mut Handovers) {
        paused(|| self.0.restore(handovers))
    }

    fn finish_restoring(&mut self, handovers: &mut Handovers) {
        paused(|| self.0.finish_restoring(handovers))
    }

    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        paused(|| self.0.preserve_always(handovers))
    }

    fn check(&self, handovers: &Handovers, hop: &Hop) -> Result<()> {
        paused(|| self.0.check(handovers, hop))
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        paused(|| self.0.losses(handovers, hop))
    }

    fn demand(&self, handovers: &Handovers, hop: &Hop) -> Demand {
        paused(|| self.0.demand(handovers, hop))
    }

    fn dropped_pages(&self, handovers: &Handovers, hop: &Hop) -> u64 {
        paused(|| self.0.dropped_pages(handovers, hop))
    }

    fn preserve(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        paused(|| self.0.preserve(handovers, hop))
    }

    fn evacuate(&mut self) -> Result<(), AllocError> {
        paused(|| self.0.evacuate())
    }

    fn unpreserve(&mut self, handovers: &mut Handovers, next: Option<&Hop>) {
        paused(|| self.0.unpreserve(handovers, next))
    }

    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        paused(|| self.0.depart(handovers, hop))
    }

    fn before_discard(&mut self, handovers: &Handovers) {
        paused(|| self.0.before_discard(handovers))
    }

    fn discard(&mut self, handovers: &mut Handovers) -> u64 {
        paused(|| self.0.discard(handovers))
    }
}
