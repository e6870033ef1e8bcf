//! All that answering a trap works with.

use crate::annex::{Annex, HeldOutput};
use crate::clock::Clock;
use crate::format::{Context, Process};
use crate::host::Host;
use crate::next::Next;
use crate::region::Others;
use crate::space::Space;

/// A program that the kernel has in hand, with all that a system call may need.
pub struct Caller<'a, 'b> {
    pub context: &'a mut Context,
    pub process: &'a mut Process,
    pub annex: &'a mut Annex,
    pub held: Option<&'a mut HeldOutput>,
    pub space: &'a mut Space<'b>,
    pub host: &'a mut dyn Host,
    pub clock: Clock,
    pub others: Others,
    pub next: Next,
}

impl Caller<'_, '_> {
    /// The program has done nothing wrong, so it is not ended.
    pub fn wait_for_memory(&mut self) -> Next {
        if self.annex.has_waited == 0 && !self.host.is_typing() {
            self.annex.has_waited = 1;
            report(
                self.process,
                self.host,
                format_args!("waits until memory is freed for its stack"),
            );
        }
        Next::Later
    }
}

pub fn report(process: &Process, host: &mut dyn Host, news: core::fmt::Arguments<'_>) {
    host.report(format_args!(
        "program {} ({}) {news}",
        process.id,
        process.name.get().escape_ascii()
    ));
}
