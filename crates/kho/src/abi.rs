//! Every name and byte layout that two kernels must agree on.
//!
//! Addresses are physical. Integers are little-endian, inside FDT properties too.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The `N` of `kho-vN`.
pub const VERSION: u32 = 4;
/// The root FDT's `compatible`.
pub const COMPATIBLE: &str = "kho-v4";
/// The root FDT's property that holds the address of the radix tree.
pub const TREE_PROPERTY: &str = "preserved-memory-map";
/// A subtree's property that holds the address of its blob.
pub const ADDR_PROPERTY: &str = "preserved-data";
/// A subtree's property that holds the size of its blob.
pub const SIZE_PROPERTY: &str = "blob-size";
/// The root FDT has one page.
pub const FDT_SIZE: u64 = 4096;
/// The longest name of a subtree that can be added.
pub const MAX_NAME: usize = 31;
/// No more well-formed subtrees than this fit in the root FDT.
pub const MAX_SUBTREES: usize = 80;
/// Low, global, and one region for each of 64 nodes.
pub const MAX_SCRATCH_REGIONS: usize = 66;
/// The `setup_data` type whose data is a [`HandoverData`].
pub const SETUP_KEXEC_KHO: u32 = 10;

/// The head of one entry in the boot protocol's `setup_data` list.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct SetupData {
    /// The next entry, or 0.
    pub next: U64,
    /// What the data is.
    pub kind: U32,
    /// How many bytes of data follow.
    pub len: U32,
}

/// Where a handover starts.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct HandoverData {
    /// The root FDT.
    pub fdt_addr: U64,
    /// The size of its buffer.
    pub fdt_size: U64,
    /// An array of [`ScratchRegion`].
    pub scratch_addr: U64,
    /// The size of that array in bytes.
    pub scratch_size: U64,
}

/// One entry of the scratch array.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct ScratchRegion {
    /// The first byte.
    pub addr: U64,
    /// The size in bytes.
    pub size: U64,
}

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

/// The name of the subtree that holds a [`Seal`].
pub const SEAL_NAME: &str = "baton-seal";
/// The first word of a [`Seal`].
pub const SEAL_MAGIC: u64 = u64::from_le_bytes(*b"BATNSEAL");
/// The version of [`Seal`].
pub const SEAL_VERSION: u32 = 1;
/// The handover is still changing, and the checksums mean nothing.
pub const SEAL_OPEN: u64 = u64::from_le_bytes(*b"open....");
/// The checksums hold. No single flipped bit turns this into [`SEAL_OPEN`].
pub const SEAL_CLOSED: u64 = u64::from_le_bytes(*b"CLOSED!!");
/// A seal covers this much of each blob.
pub const SEALED_BLOB_BYTES: u64 = 4096;

/// Baton's addition to the format: checksums of a handover's metadata. Linux ignores it.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Seal {
    /// [`SEAL_MAGIC`].
    pub magic: U64,
    /// [`SEAL_VERSION`].
    pub version: U32,
    /// How many entries of `scratch` are in use.
    pub scratch_count: U32,
    /// [`SEAL_OPEN`] or [`SEAL_CLOSED`].
    pub state: U64,
    /// The checksum of the root FDT.
    pub fdt: U64,
    /// The checksum of the radix tree.
    pub tree: U64,
    /// The checksum of each subtree's blob, in the FDT's order. The seal's own entry is 0.
    pub blobs: [U64; MAX_SUBTREES],
    /// A second copy of the scratch array.
    pub scratch: [ScratchRegion; MAX_SCRATCH_REGIONS],
    /// The checksum of all fields above.
    pub checksum: U64,
}

const _: () = assert!(size_of::<KexecMetadata>() == 73 && size_of::<VmallocChunk>() == 4096);
