//! The output of programs, which shares the console with the shell.
//!
//! A program may stop printing in the middle of a line. This module remembers that, so that the
//! kernel can begin its own messages on a new line.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use crate::console::{self, LINES};

/// The number of the last line that a program has left open.
static OPEN_LINE: AtomicU64 = AtomicU64::new(u64::MAX);

/// Prints a program's output as it is.
pub fn print(bytes: &[u8]) {
    console::write_bytes(bytes);
    if bytes.last().is_some_and(|last| *last != b'\n') {
        OPEN_LINE.store(LINES.load(Relaxed), Relaxed);
    }
}

/// Ends the present line, if a program has left it open.
pub fn end_line() {
    if OPEN_LINE.load(Relaxed) == LINES.load(Relaxed) {
        console::write_bytes(b"\n");
    }
}
