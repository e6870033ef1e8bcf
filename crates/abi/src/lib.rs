//! The names and byte layouts that every Kexec HandOver (KHO) has.
//!
//! The kernel that writes a handover and the kernel that reads it are different programs, and
//! either may be Linux. All that they share is bytes in RAM, so both have to agree on the
//! definitions here. The next kernel finds everything by following pointers from the one address
//! that it is started with:
//!
//! ```text
//! boot_params -> setup_data list -> HandoverData -+-> scratch array
//!                                                 +-> root FDT -+-> radix tree of preserved pages
//!                                                               +-> one blob for each subtree
//! ```
//!
//! **`setup_data`.** kexec starts a new kernel from the running one, without going through the
//! firmware. The running kernel acts as the boot loader, and on x86 a boot loader passes the
//! address of a structure called `boot_params`. Whatever has no field in that structure goes into a
//! linked list named `setup_data`. Each entry is a [`SetupData`] header followed by its data, and a
//! kernel skips the types that it does not know. A handover is one entry of this list, whose data
//! is a [`HandoverData`].
//!
//! **The scratch array** lists the regions of RAM that hold nothing preserved, which the next
//! kernel can therefore use from its first instruction on.
//!
//! **The root FDT.** A flattened device tree (FDT) is a tree of named nodes, each with named
//! properties whose values are bytes, packed into one buffer that has no pointers in it. The format
//! was made to describe hardware, but KHO uses it only as a table of contents:
//!
//! ```text
//! / {
//!     compatible = "kho-v4";
//!     preserved-memory-map = <address of the radix tree>;
//!     NAME { preserved-data = <address of a blob>; blob-size = <its size>; };
//!     ...
//! };
//! ```
//!
//! The radix tree records which pages are preserved, but not what they mean. For that, each
//! subsystem adds a child node, called a *subtree*, under a name that it will look for in the next
//! kernel. The subtree points to a *blob*: preserved bytes in whatever format the subsystem likes.
//!
//! All addresses are physical. Integers are little-endian, even in the values of the FDT's
//! properties, where other users of the format have big-endian ones.
//!
//! Baton adds one subtree of its own, the [`Seal`], which holds checksums. A handover is valid
//! without it. Nothing in this crate needs a heap.
#![no_std]
#![forbid(unsafe_code)]

mod checksum;
mod seal;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub use self::checksum::Checksum;
pub use self::seal::*;

/// The version of the format, which is the number in [`COMPATIBLE`].
pub const VERSION: u32 = 4;
/// The value of the root FDT's property `compatible`, which names the format and its version.
pub const COMPATIBLE: &str = "kho-v4";
/// The name of the root FDT's property that holds the address of the radix tree.
pub const TREE_PROPERTY: &str = "preserved-memory-map";
/// The name of a subtree's property that holds the address of its blob.
pub const ADDR_PROPERTY: &str = "preserved-data";
/// The name of a subtree's property that holds the size of its blob in bytes.
pub const SIZE_PROPERTY: &str = "blob-size";
/// The size in bytes of the buffer for the root FDT, which is one page.
pub const FDT_SIZE: u64 = 4096;
/// The longest name that a new subtree may have, in bytes.
pub const MAX_NAME: usize = 31;
/// An upper bound on the number of well-formed subtrees that fit into the root FDT's page.
pub const MAX_SUBTREES: usize = 80;
/// The most entries that the scratch array may have: a region in low memory, a global one, and one
/// for each of 64 NUMA nodes.
pub const MAX_SCRATCH_REGIONS: usize = 66;
/// The type of the `setup_data` entry whose data is a [`HandoverData`].
pub const SETUP_KEXEC_KHO: u32 = 10;

/// The header of one entry in the `setup_data` list. The entry's data follows it directly.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct SetupData {
    /// The address of the next entry, or 0 at the end of the list.
    pub next: U64,
    /// The type of the data, such as [`SETUP_KEXEC_KHO`].
    pub kind: U32,
    /// How many bytes of data follow.
    pub len: U32,
}

/// The data of a handover's `setup_data` entry. It locates the root FDT and the scratch array.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct HandoverData {
    /// The address of the root FDT.
    pub fdt_addr: U64,
    /// The size in bytes of the buffer that holds the root FDT.
    pub fdt_size: U64,
    /// The address of the scratch array, whose entries are [`ScratchRegion`]s.
    pub scratch_addr: U64,
    /// The size of the scratch array in bytes, not in entries.
    pub scratch_size: U64,
}

/// One entry of the scratch array.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct ScratchRegion {
    /// The address of the region's first byte.
    pub addr: U64,
    /// The size of the region in bytes.
    pub size: U64,
}
