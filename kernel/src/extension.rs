//! An image's own subsystem.

use crate::Kernel;
use crate::shell::Command;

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
