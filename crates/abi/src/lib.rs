//! The names and byte layouts that every Kexec HandOver has. They need no heap.
//!
//! Addresses are physical. Integers are little-endian, inside FDT properties too.
#![no_std]
#![forbid(unsafe_code)]

mod checksum;
mod seal;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub use self::checksum::Checksum;
pub use self::seal::*;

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
