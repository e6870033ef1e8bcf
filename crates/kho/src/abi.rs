//! Every name and byte layout that two kernels must agree on.
//!
//! Those that every handover has come from the crate `baton-abi`. This file adds the layouts of a
//! vmalloc area and of `kexec-metadata`. Addresses are physical. Integers are little-endian, inside FDT
//! properties too.

pub use baton_abi::*;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// All that a successor needs to map a preserved vmalloc area again.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct VmallocDescriptor {
    /// The first [`VmallocChunk`].
    pub first: U64,
    /// The size of the area in pages.
    pub total_pages: U32,
    /// [`VMALLOC_ORDINARY`] and [`VMALLOC_HUGE`].
    pub flags: U16,
    /// The order of every block.
    pub order: U16,
}

/// The area came from an ordinary vmalloc.
pub const VMALLOC_ORDINARY: u16 = 1;
/// The area may be mapped with huge pages.
pub const VMALLOC_HUGE: u16 = 2;
/// Addresses in a full [`VmallocChunk`].
pub const CHUNK_BLOCKS: usize = 511;

/// A page that lists blocks of a vmalloc area.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct VmallocChunk {
    /// The next chunk, or 0.
    pub next: U64,
    /// The blocks, ended by 0 unless the chunk is full.
    pub blocks: [U64; CHUNK_BLOCKS],
}

/// The blob of the subtree `kexec-metadata`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct KexecMetadata {
    /// 1.
    pub version: U32,
    /// The sender's release, ended by a zero byte.
    pub previous_release: [u8; 65],
    /// Kexecs since the cold boot, this one included.
    pub kexec_count: U32,
}

const _: () = assert!(size_of::<KexecMetadata>() == 73 && size_of::<VmallocChunk>() == 4096);
