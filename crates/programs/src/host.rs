//! What programs need of the kernel.
//!
//! This crate uses no privileged instruction, and knows no particular console or file store, so
//! that it can be tested on any machine. The kernel provides those through [`Host`].

use alloc::string::String;
use alloc::vec::Vec;

use crate::driver::Driver;

/// Why a file cannot be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unavailable {
    /// There is no file of that name.
    Missing,
    /// There may be such a file, but it cannot be read.
    Unreadable,
}

/// The kernel's console, clock and files.
pub trait Host {
    /// Reads the time-stamp counter.
    fn ticks(&self) -> u64;

    /// Prints a program's output.
    fn print(&mut self, bytes: &[u8]);

    /// Prints a line of the kernel's about a program.
    fn report(&mut self, line: core::fmt::Arguments<'_>);

    /// Fills `buffer` from `offset` of the file `name`, as far as the file reaches, and returns the
    /// file's whole size.
    fn read(&self, name: &[u8], offset: u64, buffer: &mut [u8]) -> Option<u64>;

    /// Nothing calls this. Long work is reported through [`baton_mem::progress`].
    #[doc(hidden)]
    #[deprecated(note = "it is never called: leave it out")]
    fn note_progress(&self) {}

    /// The size of a file.
    fn size(&self, name: &[u8]) -> Result<u64, Unavailable> {
        self.read(name, 0, &mut []).ok_or(Unavailable::Missing)
    }

    /// When the file was written, in nanoseconds of the monotonic clock, if that is known. A file
    /// that has replaced another while a program ran has to have another time.
    fn written_at(&self, _name: &[u8]) -> Option<u64> {
        None
    }

    /// The name of the file that comes next after `name`, when all names are sorted by their bytes.
    fn name_after(&self, _name: &[u8]) -> Result<Option<Vec<u8>>, Unavailable> {
        Err(Unavailable::Unreadable)
    }

    /// Whether the user is typing a command, which output would break up.
    fn is_typing(&self) -> bool {
        false
    }

    /// A word from a generator that is fit for secrets, if the machine has one.
    fn random_word(&self) -> Option<u64> {
        None
    }

    /// The kernel's release, build and hop, for `uname`.
    fn version(&self) -> String {
        String::new()
    }

    /// The vDSO, a shared library that is mapped into each program so that it can read the clocks
    /// without a system call. It is an ELF file that ends before
    /// [`VDSO_CLOCK`](crate::format::VDSO_CLOCK).
    fn vdso(&self) -> Option<&'static [u8]> {
        None
    }

    /// The owner of the special files, if there are any. It has to be the same at every call.
    fn driver(&mut self) -> Option<&mut dyn Driver> {
        None
    }
}
