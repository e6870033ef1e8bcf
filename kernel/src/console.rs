//! Printing and logging on the serial port.

use core::fmt::{self, Write};
use core::sync::atomic::{AtomicBool, Ordering};

use baton_console::Escaped;
use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::arch::serial;

/// The serial port as a writer of text.
pub struct Console;

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().for_each(write_byte);
        Ok(())
    }
}

/// Whether the last that was printed was a program's, and did not end its line.
static IS_MID_LINE: AtomicBool = AtomicBool::new(false);

fn write_byte(byte: u8) {
    if byte == b'\n' {
        serial::write(b'\r');
        IS_MID_LINE.store(false, Ordering::Relaxed);
    }
    serial::write(byte);
}

/// Prints a program's output as it is.
pub(crate) fn print_raw(bytes: &[u8]) {
    bytes.iter().copied().for_each(write_byte);
    IS_MID_LINE.fetch_or(bytes.last().is_some_and(|last| *last != b'\n'), Ordering::Relaxed);
}

/// Ends the line that a program has left open, if one has.
pub(crate) fn end_raw_line() {
    if IS_MID_LINE.load(Ordering::Relaxed) {
        write_byte(b'\n');
    }
}

#[doc(hidden)]
pub fn print(args: fmt::Arguments<'_>) {
    let _ = Console.write_fmt(args);
}

/// Prints to the console.
#[macro_export]
macro_rules! print {
    ($($args:tt)*) => { $crate::console::print(format_args!($($args)*)) };
}

/// Prints a line to the console.
#[macro_export]
macro_rules! println {
    () => { $crate::print!("\n") };
    ($($args:tt)*) => { $crate::print!("{}\n", format_args!($($args)*)) };
}

/// Passes text on with its control characters escaped.
struct OneLine;

impl Write for OneLine {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        write!(Console, "{}", Escaped(text))
    }
}

/// Messages quote what users and predecessors supply, so the logger escapes all of them.
impl Log for Console {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.level() <= Level::Warn || metadata.target().starts_with("baton")
    }

    fn log(&self, record: &Record<'_>) {
        if self.enabled(record.metadata()) {
            let prefix = match record.level() {
                Level::Error => "error: ",
                Level::Warn => "warning: ",
                _ => "",
            };
            let _ = write!(OneLine, "{prefix}{}", record.args());
            println!();
        }
    }

    fn flush(&self) {}
}

pub(crate) fn init() {
    serial::init();
    let _ = log::set_logger(&Console);
    log::set_max_level(LevelFilter::Warn);
}
