//! The interface between programs and a driver in the kernel.
//!
//! A program reaches a device through *special files*, such as `/dev/iommu`, which have no content
//! of their own. This crate knows nothing of devices, and passes each call on such a file to a
//! [`Driver`].

use core::ops::Range;

use baton_kho::Outgoing;

/// An open special file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle {
    /// The id of the program that has the file open.
    pub program: u64,
    /// The number that [`Driver::open`] has returned for the file.
    pub number: u32,
}

/// The owner of the special files. Its errors are Linux's error numbers.
pub trait Driver {
    /// Whether `path`, which has no slash in front, names one of the driver's files.
    fn has(&self, path: &[u8]) -> bool;

    /// Opens the file at `path`, and returns a number for it that is not 0. After the error
    /// `ERESTART` the program waits, and the call is made again later.
    fn open(&mut self, path: &[u8], client: &mut dyn Client) -> Result<u32, u32>;

    /// Closes a file. This is called once no descriptor and no mapping leads to it any more.
    fn close(&mut self, handle: Handle);

    /// Answers the ioctl `number`, whose argument lies at `addr` in the program's memory.
    fn ioctl(
        &mut self,
        handle: Handle,
        number: u32,
        addr: u64,
        client: &mut dyn Client,
    ) -> Result<(), u32>;

    /// Reads from `offset` of a file, and returns how many bytes were read.
    fn read(&mut self, handle: Handle, offset: u64, buffer: &mut [u8]) -> Result<usize, u32>;

    /// Writes at `offset` of a file, and returns how many bytes were written.
    fn write(&mut self, handle: Handle, offset: u64, bytes: &[u8]) -> Result<usize, u32>;

    /// The physical address of the device registers that `mmap` is to map for `len` bytes at
    /// `offset` of a file. If they are not whole pages outside RAM, `mmap` fails.
    fn registers(&mut self, handle: Handle, offset: u64, len: u64) -> Result<u64, u32>;

    /// Is called before the pages in `range` of a program with special files are freed. No device
    /// may reach them afterwards.
    fn before_unmap(&mut self, program: u64, range: Range<u64>);

    /// Is called before all pages of a program are freed. The driver has to close the program's
    /// files, and no device may reach the pages afterwards.
    fn before_end(&mut self, program: u64);
}

/// The program that has called a [`Driver`].
///
/// A driver that lets a device write to the result of [`Self::frame`] relies on that being the
/// program's page. It has to be given only the clients that [`Programs`](crate::Programs) makes.
pub trait Client {
    /// The program's id.
    fn id(&self) -> u64;

    /// Fills `buffer` from the program's memory at `addr`.
    fn read(&mut self, addr: u64, buffer: &mut [u8]) -> Result<(), u32>;

    /// Copies `bytes` to the program's memory at `addr`.
    fn write(&mut self, addr: u64, bytes: &[u8]) -> Result<(), u32>;

    /// The physical address of the program's page at `addr`. The page stays there until
    /// [`Driver::before_unmap`] or [`Driver::before_end`] is called.
    fn frame(&mut self, addr: u64, will_be_written: bool) -> Result<u64, u32>;

    /// The special file that the descriptor `fd` leads to, or `None` if it leads to anything else.
    fn handle(&self, fd: i32) -> Result<Option<Handle>, u32>;

    /// The handover in which the program is preserved. Swapping it for another one causes a panic.
    fn outgoing(&mut self) -> &mut Outgoing;
}
