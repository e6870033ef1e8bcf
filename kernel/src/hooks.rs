//! Where the core meets what is added to it.
//!
//! A hook says what is happening, and does nothing by default. The core calls each for all of
//! `ADDITIONS` in turn, and never learns who listens. So to read the core, take every hook as empty.

use alloc::boxed::Box;
use core::fmt::Display;

use anyhow::Result;
use baton_update::Participant;

use crate::arch::trap::Guard;
use crate::boot::{Boot, Builder, Started};
use crate::cmdline::KnownOption;
use crate::files::Unclaimed;
use crate::hop::HopData;
use crate::initrd::Unpacker;
use crate::loader::{Departure, Load, Plan};
use crate::shell::Command;
use crate::{ChosenKeeper, Kernel};

/// A moment in the life of a running kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    /// The participants have restored what came in.
    Started,
    /// The `rc=` script is about to run.
    Script,
    /// The first prompt is about to appear.
    Prompt,
    /// The kernel is about to do what a user has asked for.
    Request,
    /// It is about to do work that no user has asked for.
    #[allow(dead_code, reason = "only additions have such work")]
    Chore,
    /// It has nothing to do. This comes many times a second.
    Idle,
    /// A successor has been loaded.
    Loaded,
    /// `kexec exec` has begun, and may still be refused.
    Leaving,
}

/// Something that plugs into the core. The hooks come in the order of a kernel's life.
#[expect(unused_variables, reason = "the names are for those who implement it")]
pub trait Addition {
    /// The kernel has been entered, and can only print. A [`Guard`] catches its faults already.
    fn entered(&self, hop: &mut HopData) -> Option<Guard> {
        None
    }

    /// Memory is about to be set up. Whoever answers has done that in the core's place.
    fn start_memory(&self, builder: &mut Builder<'_>) -> Option<Started> {
        None
    }

    /// The participants are being gathered.
    fn participant(&self, boot: &'static Boot, hop: &HopData) -> Option<Box<dyn Participant>> {
        None
    }

    /// One of the moments has come.
    fn on(&self, kernel: &mut Kernel, moment: Moment) {}

    /// The shell is waiting for a key. `true` keeps the CPU from halting.
    fn work_while_waiting(&self, kernel: &mut Kernel, is_typing: bool) -> bool {
        false
    }

    /// A file is asked for that the store does not have.
    fn find_file(&self, files: &ChosenKeeper, name: &str) -> Option<Unclaimed> {
        None
    }

    /// The initrd is about to be read.
    fn unpacker(&self, initrd: &[u8]) -> Option<Unpacker> {
        None
    }

    /// A load has been planned, and nothing has moved yet.
    fn amend_plan(&self, kernel: &Kernel, load: &Load, plan: &mut Plan) -> Result<()> {
        Ok(())
    }

    /// The jump comes next, and nothing can stop it. A [`Guard`] stays loaded across it.
    fn before_jump(&self, departure: &mut Departure<'_>) -> Option<Guard> {
        None
    }

    /// The kernel has panicked. If this returns, the core reports that and ends the machine.
    fn on_panic(&self, message: &dyn Display) {}

    /// Its shell commands. One that has the name of a command of the core takes its place.
    fn commands(&self, kernel: &Kernel) -> &'static [Command] {
        &[]
    }

    /// The flags that it adds to `kexec load`.
    fn load_flags(&self) -> &'static [&'static str] {
        &[]
    }

    /// Its options on the kernel's command line, so that a slip in one gets a warning.
    fn options(&self) -> &'static [KnownOption] {
        &[]
    }
}
