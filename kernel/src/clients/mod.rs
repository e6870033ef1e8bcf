//! The kernel's clients of KHO, other than the files.
//!
//! These are features that Linux has too, or that Linux needs as a successor. They use KHO and are no
//! part of it, so a reader who is here to learn KHO can skip them.

pub mod linux;
pub mod reserve_mem;
pub mod selftest;

use anyhow::anyhow;
use baton_update::Shortage;

use crate::Kernel;
use crate::shell::Command;

pub const CLIENT_COMMANDS: [&[Command]; 2] = [selftest::COMMANDS, reserve_mem::COMMANDS];

/// If `error` is a lack of memory, this adds the commands that would free some.
pub fn name_remedies(kernel: &Kernel, error: anyhow::Error) -> anyhow::Error {
    if !error.is::<Shortage>() {
        return error;
    }
    let discard = if kernel.unclaimed_pages() > 0 { " or `kho discard`" } else { "" };
    let drop = if kernel.selftest.is_some() { " or `kho test drop`" } else { "" };
    anyhow!("{error:#} with rm{discard}{drop}")
}
