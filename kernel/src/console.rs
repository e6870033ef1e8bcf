//! Printing and logging on the serial port.
//!
//! The console takes no lock and no memory, so it works from the first line of Rust on, and in a panic.

use core::fmt::{self, Write};

use baton_console::Escaped;
use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::ADDITIONS;
use crate::arch::serial;

/// The serial port as a writer of text.
pub struct Console;

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        write_bytes(text.as_bytes());
        Ok(())
    }
}

/// Prints `bytes`, with the carriage return that a terminal expects before each line feed.
pub(crate) fn write_bytes(bytes: &[u8]) {
    if ADDITIONS.iter().any(|addition| addition.take_output(bytes)) {
        return;
    }
    for &byte in bytes {
        if byte == b'\n' {
            serial::write(b'\r');
        }
        serial::write(byte);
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
