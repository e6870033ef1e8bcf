//! Where the core meets the additions.
//!
//! The core has to build and work without any addition, so it cannot call one by name. It calls each
//! hook for all of `ADDITIONS` instead, and never learns who listens. A hook does nothing by default,
//! so to read the core, take every hook as empty.

use alloc::boxed::Box;
use core::fmt::Display;

use anyhow::Result;
use baton_update::{Handovers, Hop};

use crate::arch::trap::ResidentTables;
use crate::cmdline::KnownOption;
use crate::hop::HopData;
use crate::loader::{Load, Plan, Successor};
use crate::participants::ByType;
use crate::pause::Paused;
use crate::shell::Command;
use crate::{Boot, Kernel, Origin};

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
    /// The shell is waiting for a key, and the CPU is about to halt. The user may be in the middle of
    /// a line.
    Waiting { is_typing: bool },
    /// The timer has ticked while the shell was waiting. This comes many times a second.
    Idle,
    /// A successor has been loaded.
    Loaded,
    /// `kexec exec` has begun, and may still be refused.
    Leaving,
}

/// The words that an addition adds to what a user can type.
#[derive(Default)]
pub struct Syntax {
    /// Shell commands. One that has the name of a command of the core takes its place.
    pub commands: &'static [Command],
    /// Flags of `kexec load`, such as `--flag`, or `--flag VALUE` for one that takes a value.
    pub load_flags: &'static [&'static str],
    /// Options on the kernel's command line. The core needs their names to warn of a typo.
    pub options: &'static [KnownOption],
}

/// Something that plugs into the core. The hooks come in the order of a kernel's life.
#[expect(unused_variables, reason = "the names are for those who implement it")]
pub trait Addition {
    /// The kernel has been entered, and has only its console and its heap. An addition may know of
    /// another place than the loader that data can come from.
    fn entered(&self, hop: &mut HopData) -> Option<Box<dyn Origin>> {
        None
    }

    /// The page allocator runs, and nothing has been restored yet. An addition adds its participant
    /// now, and the files that it can read.
    fn join(&self, boot: &mut Boot, hop: &HopData, participants: &mut ByType) {}

    /// One of the moments has come.
    fn on(&self, kernel: &mut Kernel, moment: Moment) {}

    /// Long work has come to the end of a slice.
    fn in_pause(&self, paused: &mut Paused<'_>) {}

    /// A load has been planned, and nothing has moved yet.
    fn amend_plan(&self, kernel: &Kernel, load: &Load, plan: &mut Plan) -> Result<()> {
        Ok(())
    }

    /// The jump comes next, and nothing can stop it. Tables that this returns stay loaded across it.
    fn before_jump(
        &self,
        participants: &mut ByType,
        handovers: &Handovers,
        hop: &Hop,
        successor: &Successor,
    ) -> Option<ResidentTables> {
        None
    }

    /// The kernel is about to print `bytes`. If this returns `true`, they do not reach the console.
    fn take_output(&self, bytes: &[u8]) -> bool {
        false
    }

    /// The kernel has panicked. If this returns, the core prints a report and ends the machine.
    fn on_panic(&self, message: &dyn Display) {}

    /// The shell needs to know what a user can type.
    fn syntax(&self) -> Syntax {
        Syntax::default()
    }
}
