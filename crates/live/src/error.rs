//! The errors of the crate. A kernel that cannot update has to be able to go on running, so each
//! problem is reported before the jump.

/// Why a call has failed. A call that fails leaves all that is kept as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// This kernel's `BootloaderConfig` does not ask for all physical memory.
    #[error("physical memory is not mapped: set mappings.physical_memory in the BootloaderConfig")]
    NoPhysicalMemory,
    /// The kernel has changed its page tables before calling [`start`](crate::start()), so the
    /// physical address of the named part cannot be found.
    #[error("the {0} is no longer mapped where the BootInfo says")]
    Unmapped(&'static str),
    /// There can be only one [`Live`](crate::Live).
    #[error("baton_live has been started already")]
    StartedTwice,
    /// The memory map has no `Usable` range that is large enough for one of the crate's areas.
    #[error("no {} KiB of usable memory in one piece are left for {what}", bytes / 1024)]
    OutOfMemory {
        /// The name of the area.
        what: &'static str,
        /// The size that the area needs.
        bytes: u64,
    },
    /// The handover fails a check. If [`start`](crate::start()) returns this, a second call of it
    /// begins with nothing kept.
    #[error("the handover is damaged: {0}")]
    DamagedHandover(&'static str),
    /// The handover was written by a later version of this crate. A second call of
    /// [`start`](crate::start()) begins with nothing kept.
    #[error("the handover has version {0} of baton-live, which this kernel cannot read")]
    UnknownVersion(u32),

    /// The name is empty, is longer than 32 bytes, or contains a zero byte.
    #[error("{0:?} cannot be a name: that has 1 to 32 bytes, and none of them is zero")]
    BadName(&'static str),
    /// The catalog is full.
    #[error("{0} cannot be kept: there can be only 63 names")]
    TooManyNames(&'static str),
    /// This kernel already has a `&mut` to the value or buffer, and a second one would alias it.
    #[error("this kernel has asked for {0} before")]
    AskedTwice(&'static str),
    /// The data under this name has another version or size than was asked for. The data stays
    /// kept.
    #[error("{name} has changed: what is kept has version {version} and {size} bytes")]
    Changed {
        /// The name.
        name: &'static str,
        /// The version of the data that is kept.
        version: u32,
        /// The size in bytes of the data that is kept. For frames, this is the size of their list.
        size: u64,
    },
    /// The name stands for frames where a value was asked for, or the other way round.
    #[error("{0} has changed between frames and a value")]
    OtherKind(&'static str),
    /// The spare area has too little room left for a new value, buffer or list of frames.
    #[error("{name} needs {} KiB, and {} KiB of the spare are left: see Options::spare", needed / 1024, left / 1024)]
    SpareFull {
        /// The name.
        name: &'static str,
        /// The bytes that are needed.
        needed: u64,
        /// The bytes that are left in the spare area.
        left: u64,
    },
    /// A frame cannot be kept.
    #[error("the frame at {addr:#x} cannot be kept: {cause}")]
    BadFrame {
        /// The physical address of the frame.
        addr: u64,
        /// Why the frame cannot be kept.
        cause: &'static str,
    },

    /// The successor's file is damaged, or is not a kernel.
    #[error("the file cannot be loaded: {0}")]
    BadFile(&'static str),
    /// The successor asks for something that this crate does not do.
    #[error("the successor is not supported: {0}")]
    Unsupported(&'static str),
    /// A part of the successor cannot be mapped at the address that its file or its configuration
    /// asks for.
    #[error("the successor's {what} cannot be mapped at {addr:#x}: {cause}")]
    BadMapping {
        /// The name of the part.
        what: &'static str,
        /// The virtual address.
        addr: u64,
        /// Why the part cannot be mapped there.
        cause: &'static str,
    },
    /// The successor does not fit into scratch.
    #[error("the successor needs {} KiB of scratch, and there are {} KiB: see Options::scratch", needed / 1024, size / 1024)]
    ScratchTooSmall {
        /// The bytes that the successor needs.
        needed: u64,
        /// The size of scratch in bytes.
        size: u64,
    },
}
