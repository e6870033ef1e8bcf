//! The layout of the subtree `LUO`, as Linux 7.2 to 7.4 read and write it.
//!
//! The sessions are a linked list of pages, which are called blocks here, and so are the files of
//! each session. A memfd's record leads to a table of its folios. Linux keeps that table in a
//! vmalloc area, so KHO's list of *chunks* says in which pages the table lies.
//!
//! ```text
//! Root ──> block of SessionEntry ──> block of FileEntry ──> MemfdRecord ──> table of FolioEntry
//!            └─> next block            └─> next block
//! ```
//!
//! Linux frees each of these parts on its own, and can only free whole blocks of KHO's tree. So the
//! root, and each block, record, chunk and page of a table, is a page that is preserved at order 0.

use core::ops::RangeInclusive;

use baton_kho::abi::VmallocDescriptor;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

#[allow(deprecated)]
pub use crate::deprecated::READERS;

/// The subtree's name.
pub const NAME: &str = "LUO";
/// The version of the root, the blocks and their entries.
pub const VERSION: &str = "luo-v5";
/// The releases of Linux that read this version. Any other release may panic when it is given it.
pub const READING_RELEASES: RangeInclusive<(u32, u32)> = (7, 2)..=(7, 4);
/// The last release that is known to have no kind of file but memfds.
pub const LAST_WITH_ONLY_MEMFDS: (u32, u32) = (7, 3);
/// The version of a memfd's record and table.
pub const MEMFD_VERSION: &str = "memfd-v2";
/// The most blocks in a chain.
pub const MAX_BLOCKS: u64 = 10_000;
/// A file that Linux preserves has fewer pages than this.
pub const PAGE_LIMIT: u64 = 1 << 32;
/// The bits of all seals that a memfd can have. Such a seal forbids a kind of change to the file,
/// and has nothing to do with Baton's seal of a handover.
pub const ALL_SEALS: u32 = 0x3f;

/// The subtree's blob.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Root {
    /// [`VERSION`], padded with zeros.
    pub version: [u8; 8],
    /// How many live updates there have been, this one included.
    pub updates: U64,
    /// The address of the first block of sessions, or 0.
    pub sessions: U64,
    /// The address of a page that lists state which files share, or 0. Memfds share none.
    pub shared_state: U64,
}

/// One page of a linked list of entries.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Block<T, const N: usize> {
    /// The address of the next block, or 0.
    pub next: U64,
    /// How many entries are in use: at least one.
    pub count: U64,
    /// The entries.
    pub entries: [T; N],
}

/// A page of sessions.
pub type SessionBlock = Block<SessionEntry, 51>;
/// The number of files in a full [`FileBlock`].
pub const BLOCK_FILES: usize = 63;
/// A page of the files of one session.
pub type FileBlock = Block<FileEntry, BLOCK_FILES>;

/// One session.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct SessionEntry {
    /// The session's name: 1 to 63 bytes, padded with zeros.
    pub name: [u8; 64],
    /// The address of the first block of the session's files, or 0.
    pub files: U64,
    /// How many files that chain has.
    pub count: U64,
}

/// One file.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct FileEntry {
    /// The kind of file, padded with zeros. For a memfd it is [`MEMFD_VERSION`].
    pub kind: [u8; 48],
    /// The address of the file's [`MemfdRecord`].
    pub record: U64,
    /// The number by which a program asks for the file.
    pub token: U64,
}

/// One memfd.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct MemfdRecord {
    /// Where the next read or write starts.
    pub position: U64,
    /// The file's length in bytes.
    pub size: U64,
    /// Some of [`ALL_SEALS`].
    pub seals: U32,
    /// No flags are defined, so this is 0.
    pub flags: U32,
    /// How many entries the table of folios has.
    pub folios: U64,
    /// Where the table lies. This is all zeros if the table has no entries.
    pub table: VmallocDescriptor,
}

/// One folio of a memfd. Its order is that of the block in KHO's tree.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct FolioEntry {
    /// The page frame number, with [`Self::DIRTY`] and [`Self::UP_TO_DATE`]. Frame 0 is no folio.
    pub frame: U64,
    /// How many pages of the file come before the folio.
    pub offset: U64,
}

impl FolioEntry {
    /// Without this flag, Linux may drop the folio.
    pub const DIRTY: u64 = 1 << 52;
    /// Without this flag, the folio reads as zeros.
    pub const UP_TO_DATE: u64 = 1 << 53;
    /// The number of entries in a page of a table.
    pub const PER_PAGE: u64 = 256;
}

/// Returns `text`, padded with zeros.
pub fn padded<const N: usize>(text: &str) -> [u8; N] {
    core::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0))
}

/// Returns the bytes before the first zero.
pub fn unpadded(bytes: &[u8]) -> &[u8] {
    bytes.split(|byte| *byte == 0).next().unwrap_or(bytes)
}

const _: () = assert!(size_of::<SessionBlock>() == 4096 && size_of::<MemfdRecord>() == 48);
