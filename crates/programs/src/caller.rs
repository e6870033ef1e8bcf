//! The program whose trap is being answered.
//!
//! A system call may need any part of a program, and of the kernel. [`Caller`] gathers them all,
//! and each system call is one of its methods.

use crate::clock::Clock;
use crate::format::{Context, Process};
use crate::gaps::Gaps;
use crate::host::Host;
use crate::next::Next;
use crate::process_extra::{HeldOutput, ProcessExtra};
use crate::region::OtherSlots;
use crate::space::Space;

/// A program whose slot is `SERVING`, with all that a system call may need.
pub struct Caller<'a, 'b> {
    pub context: &'a mut Context,
    pub process: &'a mut Process,
    pub extra: &'a mut ProcessExtra,
    pub held: Option<&'a mut HeldOutput>,
    pub space: &'a mut Space<'b>,
    pub gaps: &'a mut Gaps,
    pub host: &'a mut dyn Host,
    pub clock: Clock,
    pub others: OtherSlots,
    pub next: Next,
}

impl Caller<'_, '_> {
    /// Puts the trap off until there is memory for the stack, and tells the user once. The program
    /// has done nothing wrong, so it is not ended.
    pub fn wait_for_memory(&mut self) -> Next {
        if self.extra.has_waited == 0 && !self.host.is_typing() {
            self.extra.has_waited = 1;
            report(self.process, self.host, &"waits until memory is freed for its stack");
        }
        Next::Later
    }
}

/// Prints a line about a program.
pub fn report(process: &Process, host: &mut dyn Host, message: &dyn core::fmt::Display) {
    let name = process.name.get().escape_ascii();
    host.report(format_args!("program {} ({name}) {message}", process.id));
}
