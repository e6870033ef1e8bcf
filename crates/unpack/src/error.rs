//! The ways in which unpacking can fail.
//!
//! An initrd comes from outside, so it may be damaged, or may unpack to more than any machine
//! holds. Each such case has to end in an error that says what to do, and never in a panic.

/// The most bytes that an initrd may unpack to.
pub const LIMIT: u64 = 1 << 30;

/// Why an initrd cannot be unpacked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A part in the named format ends too early.
    #[error("the initrd is truncated in its {0} data")]
    Truncated(&'static str),
    /// A part in the named format cannot be decoded, or does not match its checksum.
    #[error("the initrd's {0} data is damaged")]
    Damaged(&'static str),
    /// The initrd unpacks to more than [`LIMIT`] bytes.
    #[error("the initrd unpacks to more than the limit of 1 GiB")]
    TooLarge,
    /// A zstd frame has a window of this many bytes, which is more than [`LIMIT`]. The window is
    /// the earlier output that the frame may refer to, and that the decoder therefore has to keep.
    #[error("the initrd's zstd data has a window of {} MiB, and the limit is 1 GiB: use --long=30 or less", .0 >> 20)]
    WindowTooLarge(u64),
    /// A gzip header has a method or a flag that the format does not define. The text says which.
    #[error("the initrd's gzip data has an unknown {0}")]
    Unknown(&'static str),
    /// A buffer of this many bytes could not be allocated.
    #[error("out of memory: unpacking the initrd needs {} KiB in one piece", .0.div_ceil(1024))]
    OutOfMemory(u64),
    /// The zstd decoder needs this many bytes, and they could not be allocated.
    #[error("out of memory: the window of the initrd's zstd data takes {} KiB; gzip, or zstd at a lower level, takes less", .0.div_ceil(1024))]
    NoRoomForWindow(u64),
}

/// A function that takes the unpacked bytes. It stops the unpacking by returning an error.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Error>;
