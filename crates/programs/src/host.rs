//! What programs need of the kernel.

use alloc::string::String;
use alloc::vec::Vec;

use crate::driver::Driver;

/// Why a file cannot be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unavailable {
    /// There is none of that name.
    Missing,
    /// There may be one, but it cannot be read.
    Unreadable,
}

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

    /// Nothing calls this. Long work is reported through [`baton_mem::progress`].
    #[doc(hidden)]
    #[deprecated(note = "it is never called: leave it out")]
    fn note_progress(&self) {}

    /// The size of a file.
    fn size(&self, name: &[u8]) -> Result<u64, Unavailable> {
        self.read(name, 0, &mut []).ok_or(Unavailable::Missing)
    }

    /// The name of the file that comes next after `name` in the order of the bytes.
    fn name_after(&self, _name: &[u8]) -> Result<Option<Vec<u8>>, Unavailable> {
        Err(Unavailable::Unreadable)
    }

    /// Whether a line is being typed, which output would break up.
    fn is_typing(&self) -> bool {
        false
    }

    /// The kernel's release, build and hop, for `uname`.
    fn version(&self) -> String {
        String::new()
    }

    /// The vDSO: an ELF file that ends before [`VDSO_CLOCK`](crate::format::VDSO_CLOCK).
    fn vdso(&self) -> Option<&'static [u8]> {
        None
    }

    /// The owner of special files, if there are any.
    fn driver(&mut self) -> Option<&mut dyn Driver> {
        None
    }
}
