//! What programs need of the kernel.

/// The console, the clock and the files.
pub trait Host {
    /// The time-stamp counter.
    fn ticks(&self) -> u64;

    /// Prints a program's output.
    fn print(&mut self, bytes: &[u8]);

    /// Prints a line about a program.
    fn report(&mut self, line: core::fmt::Arguments<'_>);

    /// Fills `buffer` from `offset` of a file, as far as that reaches, and returns the file's size.
    fn read(&self, name: &[u8], offset: u64, buffer: &mut [u8]) -> Option<u64>;

    /// Is called again and again during long work.
    fn note_progress(&self);
}
