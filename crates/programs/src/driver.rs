//! Special files: those that are no content, but lead to a driver in the kernel.

use core::ops::Range;

use baton_kho::Outgoing;

/// An open special file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle {
    /// The id of its program.
    pub program: u64,
    /// What [`Driver::open`] has returned.
    pub number: u32,
}

/// The owner of special files. Its errors are Linux's numbers.
pub trait Driver {
    /// Whether `path`, which has no slash in front, is one of its files.
    fn has(&self, path: &[u8]) -> bool;

    /// Opens one, and returns a number for it that is not 0.
    fn open(&mut self, path: &[u8], client: &mut dyn Client) -> Result<u32, u32>;

    /// No descriptor and no mapping leads to the file any more.
    fn close(&mut self, handle: Handle);

    /// Answers an ioctl whose argument lies at `addr`.
    fn ioctl(
        &mut self,
        handle: Handle,
        number: u32,
        addr: u64,
        client: &mut dyn Client,
    ) -> Result<(), u32>;

    /// Returns how many bytes it has read.
    fn read(&mut self, handle: Handle, offset: u64, buffer: &mut [u8]) -> Result<usize, u32>;

    /// Returns how many it has written.
    fn write(&mut self, handle: Handle, offset: u64, bytes: &[u8]) -> Result<usize, u32>;

    /// The physical address of the pages that `mmap` is to map. They are no RAM.
    fn registers(&mut self, handle: Handle, offset: u64, len: u64) -> Result<u64, u32>;

    /// The pages that a program with special files has in `range` are about to be freed.
    fn before_unmap(&mut self, program: u64, range: Range<u64>);

    /// All pages of a program are about to be freed, and all its files are to be closed.
    fn before_end(&mut self, program: u64);
}

/// The program that has called a [`Driver`].
pub trait Client {
    /// Its id.
    fn id(&self) -> u64;

    /// Reads its memory.
    fn read(&mut self, addr: u64, buffer: &mut [u8]) -> Result<(), u32>;

    /// Writes it.
    fn write(&mut self, addr: u64, bytes: &[u8]) -> Result<(), u32>;

    /// The physical address of its page at `addr`. That stays so until the driver is told.
    fn frame(&mut self, addr: u64, will_be_written: bool) -> Result<u64, u32>;

    /// The special file that `fd` leads to, unless that is any other file.
    fn handle(&self, fd: i32) -> Result<Option<Handle>, u32>;

    /// The handover in which it is preserved.
    fn outgoing(&mut self) -> &mut Outgoing;
}
