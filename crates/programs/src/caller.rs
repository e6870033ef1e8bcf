//! All that answering a trap works with.

use crate::clock::Clock;
use crate::format::{Context, Process};
use crate::host::Host;
use crate::next::Next;
use crate::process_extra::{HeldOutput, ProcessExtra};
use crate::region::OtherSlots;
use crate::space::Space;

/// A program that the kernel has in hand, with all that a system call may need.
pub struct Caller<'a, 'b> {
    pub context: &'a mut Context,
    pub process: &'a mut Process,
    pub extra: &'a mut ProcessExtra,
    pub held: Option<&'a mut HeldOutput>,
    pub space: &'a mut Space<'b>,
    pub host: &'a mut dyn Host,
    pub clock: Clock,
    pub others: OtherSlots,
    pub next: Next,
}

impl Caller<'_, '_> {
    /// The program has done nothing wrong, so it is not ended.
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
