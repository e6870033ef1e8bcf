//! What can go wrong.

/// The most bytes that an initrd may unpack to.
pub const LIMIT: u64 = 1 << 30;

/// Why an initrd cannot be unpacked. A `&str` names the compression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A part ends too early.
    #[error("the initrd is truncated in its {0} data")]
    Truncated(&'static str),
    /// A part makes no sense, or does not match its checksum.
    #[error("the initrd's {0} data is damaged")]
    Damaged(&'static str),
    /// It has more than [`LIMIT`] bytes.
    #[error("the initrd unpacks to more than the limit of 1 GiB")]
    TooLarge,
    /// A zstd frame looks back further than [`LIMIT`]: this many bytes.
    #[error("the initrd's zstd data has a window of {} MiB, and the limit is 1 GiB: use --long=30 or less", .0 >> 20)]
    WindowTooLarge(u64),
    /// A gzip member has a method or a flag that the format does not define.
    #[error("the initrd's gzip data has an unknown {0}")]
    Unknown(&'static str),
    /// This many bytes in one piece are not to be had.
    #[error("out of memory: unpacking the initrd needs {} KiB in one piece", .0.div_ceil(1024))]
    OutOfMemory(u64),
    /// The zstd decoder cannot get this many bytes.
    #[error("out of memory: the window of the initrd's zstd data takes {} KiB; gzip, or zstd at a lower level, takes less", .0.div_ceil(1024))]
    NoRoomForWindow(u64),
}

/// Takes the unpacked bytes, or refuses them.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Error>;
