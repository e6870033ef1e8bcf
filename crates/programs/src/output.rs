//! A program's output.
//!
//! Programs and the shell share one console. So that they do not cut into each other's lines,
//! output is printed a whole line at a time, and is held back while the user is typing. Whatever
//! waits lies in preserved memory, and so survives a hop.
#![forbid(unsafe_code)]

use crate::format::Process;
use crate::host::Host;
use crate::process_extra::HeldOutput;

pub struct Output<'a> {
    pub process: &'a mut Process,
    pub held: Option<&'a mut HeldOutput>,
}

impl Output<'_> {
    /// Prints or holds each line that `bytes` complete, and keeps the rest. A line that is too long
    /// to keep is treated as complete.
    pub fn write(&mut self, host: &mut dyn Host, bytes: &[u8]) {
        for part in bytes.split_inclusive(|byte| *byte == b'\n') {
            if part.ends_with(b"\n") || !self.process.line.push(part) {
                self.print_or_hold(host, part);
            }
        }
    }

    /// Prints the unfinished line and then `rest`. While the user is typing, both are held back if
    /// there is room.
    fn print_or_hold(&mut self, host: &mut dyn Host, rest: &[u8]) {
        let line = self.process.line.get();
        match &mut self.held {
            Some(held) if host.is_typing() && line.len() + rest.len() <= held.room() => {
                held.push(line);
                held.push(rest);
                self.process.line.set(&[]);
            }
            _ => {
                self.flush(host);
                host.print(rest);
            }
        }
    }

    /// Prints the lines that have been held back.
    pub fn release(&mut self, host: &mut dyn Host) {
        if let Some(held) = &mut self.held {
            host.print(held.get());
            held.set(&[]);
        }
    }

    /// Prints the held lines, and then the unfinished one.
    pub fn flush(&mut self, host: &mut dyn Host) {
        self.release(host);
        host.print(self.process.line.get());
        self.process.line.set(&[]);
    }
}
