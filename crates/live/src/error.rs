//! What can go wrong.

/// Why a call has failed. It has then changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// This kernel's `BootloaderConfig` does not ask for all physical memory.
    #[error("physical memory is not mapped: set mappings.physical_memory in the BootloaderConfig")]
    NoPhysicalMemory,
    /// The kernel has changed its page tables before the start.
    #[error("the {0} is no longer mapped where the BootInfo says")]
    Unmapped(&'static str),
    /// There can be only one [`Live`](crate::Live).
    #[error("baton_live has been started already")]
    StartedTwice,
    /// Some memory cannot be had.
    #[error("no {} KiB of usable memory in one piece are left for {what}", bytes / 1024)]
    OutOfMemory {
        /// What it is for.
        what: &'static str,
        /// How much that needs.
        bytes: u64,
    },
    /// What the predecessor has handed over cannot be trusted. Starting again begins with nothing.
    #[error("the handover is damaged: {0}")]
    DamagedHandover(&'static str),
    /// It is from a later version of this crate. Starting again begins with nothing.
    #[error("the handover has version {0} of baton-live, which this kernel cannot read")]
    UnknownVersion(u32),

    /// The name is not usable.
    #[error("{0:?} cannot be a name: that has 1 to 32 bytes, and none of them is zero")]
    BadName(&'static str),
    /// The catalog is full.
    #[error("{0} cannot be kept: there can be only 63 names")]
    TooManyNames(&'static str),
    /// A second reference would alias the first.
    #[error("this kernel has asked for {0} before")]
    AskedTwice(&'static str),
    /// What is kept under the name is not what was asked for. It stays kept.
    #[error("{name} has changed: what is kept has version {version} and {size} bytes")]
    Changed {
        /// The name.
        name: &'static str,
        /// The version that it is kept with.
        version: u32,
        /// Its size in bytes. For frames, that of their list.
        size: u64,
    },
    /// The name stands for frames where a value was asked for, or the other way round.
    #[error("{0} has changed between frames and a value")]
    OtherKind(&'static str),
    /// The spare is too small for something new.
    #[error("{name} needs {} KiB, and {} KiB of the spare are left: see Options::spare", needed / 1024, left / 1024)]
    SpareFull {
        /// The name.
        name: &'static str,
        /// In bytes.
        needed: u64,
        /// In bytes.
        left: u64,
    },
    /// A frame cannot be kept.
    #[error("the frame at {addr:#x} cannot be kept: {cause}")]
    BadFrame {
        /// Its physical address.
        addr: u64,
        /// Why not.
        cause: &'static str,
    },

    /// The successor's file is damaged, or no kernel.
    #[error("the file cannot be loaded: {0}")]
    BadFile(&'static str),
    /// The successor asks for something that this crate does not do.
    #[error("the successor is not supported: {0}")]
    Unsupported(&'static str),
    /// A part of the successor cannot be where its file or its configuration wants it.
    #[error("the successor's {what} cannot be mapped at {addr:#x}: {cause}")]
    BadMapping {
        /// The part.
        what: &'static str,
        /// The virtual address.
        addr: u64,
        /// Why not.
        cause: &'static str,
    },
    /// The successor does not fit.
    #[error("the successor needs {} KiB of scratch, and there are {} KiB: see Options::scratch", needed / 1024, size / 1024)]
    ScratchTooSmall {
        /// In bytes.
        needed: u64,
        /// In bytes.
        size: u64,
    },
}
