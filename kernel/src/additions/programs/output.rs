//! The output of programs, which shares the console with the shell.
//!
//! A program may stop printing in the middle of a line. This module remembers that, so that the
//! kernel can begin its own messages on a new line.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use crate::console;

/// Whether a program has printed on the present line.
static IS_LINE_OPEN: AtomicBool = AtomicBool::new(false);

/// Notes what is being printed, whoever prints it.
pub fn note(bytes: &[u8]) {
    if IS_LINE_OPEN.load(Relaxed) && bytes.contains(&b'\n') {
        IS_LINE_OPEN.store(false, Relaxed);
    }
}

/// Prints a program's output as it is.
pub fn print(bytes: &[u8]) {
    console::write_bytes(bytes);
    if bytes.last().is_some_and(|last| *last != b'\n') {
        IS_LINE_OPEN.store(true, Relaxed);
    }
}

/// Ends the present line, if a program has left it open.
pub fn end_line() {
    if IS_LINE_OPEN.load(Relaxed) {
        console::write_bytes(b"\n");
    }
}
