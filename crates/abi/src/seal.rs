//! The layout of the seal, which lets a kernel notice that a handover was damaged.
//!
//! Linux's format has no checksums. If a stray write clears a bit of the radix tree, the tree is
//! still well formed, and the next kernel reuses a page that holds data. So Baton adds a subtree
//! with checksums of the handover's metadata, called the *seal*. Linux ignores it, as it does any
//! subtree that it does not know.
//!
//! A seal is *open* while the handover is still changing, and is *closed* once its checksums have
//! been written.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Checksum, MAX_SCRATCH_REGIONS, MAX_SUBTREES, ScratchRegion};

/// The name of the subtree that holds a [`Seal`].
pub const SEAL_NAME: &str = "baton-seal";
/// The first word of a [`Seal`], by which a reader recognises one.
pub const SEAL_MAGIC: u64 = u64::from_le_bytes(*b"BATNSEAL");
/// The version of the layout of [`Seal`].
pub const SEAL_VERSION: u32 = 1;
/// The state of a seal whose handover is still changing, so that its checksums mean nothing.
pub const SEAL_OPEN: u64 = u64::from_le_bytes(*b"open....");
/// The state of a seal whose checksums are valid. It differs from [`SEAL_OPEN`] in many bits, so
/// that one flipped bit cannot switch the checks off.
pub const SEAL_CLOSED: u64 = u64::from_le_bytes(*b"CLOSED!!");
/// The checksum of a blob covers at most this many bytes from its start.
pub const SEALED_BLOB_BYTES: u64 = 4096;

/// The checksums of a handover's metadata, as they lie in memory.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Seal {
    /// Always [`SEAL_MAGIC`].
    pub magic: U64,
    /// The version of this layout, [`SEAL_VERSION`].
    pub version: U32,
    /// How many entries of `scratch` are in use.
    pub scratch_count: U32,
    /// Either [`SEAL_OPEN`] or [`SEAL_CLOSED`].
    pub state: U64,
    /// The checksum of the root FDT.
    pub fdt: U64,
    /// The checksum of the radix tree.
    pub tree: U64,
    /// The checksum of each subtree's blob, in the FDT's order. The seal's own entry is 0.
    pub blobs: [U64; MAX_SUBTREES],
    /// A second copy of the scratch array, against which the first can be checked.
    pub scratch: [ScratchRegion; MAX_SCRATCH_REGIONS],
    /// The checksum of all fields above.
    pub checksum: U64,
}

impl Seal {
    /// Resets the seal to an open one that has no checksums, and copies `scratch` into it.
    pub fn open(&mut self, scratch: impl Iterator<Item = ScratchRegion>) {
        self.zero();
        self.magic = SEAL_MAGIC.into();
        self.version = SEAL_VERSION.into();
        self.state = SEAL_OPEN.into();
        for (slot, region) in self.scratch.iter_mut().zip(scratch) {
            *slot = region;
            self.scratch_count += 1;
        }
    }

    /// Marks the seal as closed, and computes its own checksum. The caller has filled in the other
    /// checksums before.
    pub fn close(&mut self) {
        self.state = SEAL_CLOSED.into();
        self.checksum = self.sum_of_fields().into();
    }

    /// Whether the seal is marked as closed. This does not verify any checksum.
    pub fn is_closed(&self) -> bool {
        self.state == SEAL_CLOSED
    }

    /// Whether the seal is closed, and its own bytes have not changed since then.
    pub fn is_intact(&self) -> bool {
        self.is_closed() && self.checksum == self.sum_of_fields()
    }

    /// The seal's copy of the scratch array. It is empty if `scratch_count` is too large.
    pub fn regions(&self) -> &[ScratchRegion] {
        self.scratch.get(..self.scratch_count.get() as usize).unwrap_or(&[])
    }

    fn sum_of_fields(&self) -> u64 {
        Checksum::of(&self.as_bytes()[..size_of::<Self>() - size_of::<U64>()])
    }
}
