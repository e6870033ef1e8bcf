//! The layout of the seal.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Checksum, MAX_SCRATCH_REGIONS, MAX_SUBTREES, ScratchRegion};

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

impl Seal {
    /// Makes it an open seal with no checksums, and with a copy of `scratch`.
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

    /// Says that its checksums hold.
    pub fn close(&mut self) {
        self.state = SEAL_CLOSED.into();
        self.checksum = self.sum_of_fields().into();
    }

    /// Whether it says that.
    pub fn is_closed(&self) -> bool {
        self.state == SEAL_CLOSED
    }

    /// Whether it is closed, and has not changed since.
    pub fn is_intact(&self) -> bool {
        self.is_closed() && self.checksum == self.sum_of_fields()
    }

    /// Its copy of the scratch array.
    pub fn regions(&self) -> &[ScratchRegion] {
        self.scratch.get(..self.scratch_count.get() as usize).unwrap_or(&[])
    }

    fn sum_of_fields(&self) -> u64 {
        Checksum::of(&self.as_bytes()[..size_of::<Self>() - size_of::<U64>()])
    }
}
