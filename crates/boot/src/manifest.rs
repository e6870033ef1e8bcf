//! What a Baton image says about itself.
//!
//! A successor that cannot read the handover loses the data, and after the jump it is too late to
//! find that out. A bzImage's header says nothing about handovers, and has no checksum. So a Baton
//! kernel carries a manifest at a fixed place in its payload, which the loader reads beforehand.
#![forbid(unsafe_code)]

use core::mem::offset_of;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::source::{Reader, Source};

/// The version string of every Baton image starts with this text.
pub(crate) const VERSION_PREFIX: &str = "Baton ";

/// The identity of a Baton kernel, and the formats that it reads.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Manifest {
    pub(crate) magic: [u8; 8],
    /// The version of the layout of this struct.
    pub(crate) version: U32,
    /// The CRC-32 of the whole file, with this field taken as 0.
    pub(crate) crc: U32,
    /// The size of the whole file.
    pub(crate) file_size: U64,
    pub(crate) build_id: U32,
    /// Bit `n` is set if the kernel reads handovers in the format `kho-vn`.
    handover_versions: U32,
    /// Bit `n` is set if the kernel reads version `n` of the file store.
    store_versions: U32,
    /// The name of the release, padded with zeros.
    release: [u8; 36],
}

/// The formats of additions that a Baton kernel can take over. This struct follows the manifest in
/// the payload. An older kernel has zeros or padding there, so the struct has its own magic number.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Abilities {
    pub(crate) magic: [u8; 8],
    /// Bit `n` is set if the kernel takes over version `n` of the safety net.
    pub(crate) net_versions: U32,
    /// Bit `n` is set if the kernel reads version `n` of the subtree `baton-programs`.
    pub(crate) program_versions: U32,
}

impl Abilities {
    /// The offset of the abilities in the payload.
    pub const OFFSET: usize = Manifest::OFFSET + size_of::<Manifest>();
    pub(crate) const MAGIC: [u8; 8] = *b"BATONCAN";

    /// The abilities of a kernel that takes over these versions of the safety net and of the
    /// programs.
    pub const fn new(net_versions: &[u32], program_versions: &[u32]) -> Self {
        Self {
            magic: Self::MAGIC,
            net_versions: bits(net_versions),
            program_versions: bits(program_versions),
        }
    }
}

/// The printable ASCII at the start of `bytes`, up to the first space.
pub(crate) fn first_word(bytes: &[u8]) -> &str {
    let word = bytes.split(|byte| !byte.is_ascii_graphic()).next().unwrap_or(&[]);
    str::from_utf8(word).unwrap_or("")
}

/// A word in which bit `n` is set for each `n` in `versions`.
const fn bits(versions: &[u32]) -> U32 {
    match versions {
        [] => U32::ZERO,
        [first, rest @ ..] => U32::new(1 << *first | bits(rest).get()),
    }
}

impl Manifest {
    /// The offset of the manifest in the payload.
    pub const OFFSET: usize = 0x180;
    pub(crate) const MAGIC: [u8; 8] = *b"BATONIMG";
    pub(crate) const VERSION: u32 = 1;

    /// The manifest to link into a kernel. The file's size, its checksum and the build id are not
    /// known until the kernel has been linked, so `pack` fills them in.
    pub const fn new(release: &str, handover_versions: &[u32], store_versions: &[u32]) -> Self {
        let mut padded = [0; 36];
        padded.split_at_mut(release.len()).0.copy_from_slice(release.as_bytes());
        Self {
            magic: Self::MAGIC,
            version: U32::new(Self::VERSION),
            crc: U32::ZERO,
            file_size: U64::ZERO,
            build_id: U32::ZERO,
            handover_versions: bits(handover_versions),
            store_versions: bits(store_versions),
            release: padded,
        }
    }

    /// The kernel's release, such as `baton-0.1.0-amber`.
    pub fn release(&self) -> &str {
        first_word(&self.release)
    }

    /// A number that tells builds apart: the CRC-32 of the payload as it was linked.
    pub fn build_id(&self) -> u32 {
        self.build_id.get()
    }

    /// Whether the kernel reads handovers in the format `kho-vN`.
    pub fn reads_handover(&self, n: u32) -> bool {
        self.handover_versions.get().unbounded_shr(n) & 1 != 0
    }

    /// Whether the kernel reads this version of the file store.
    pub fn reads_store(&self, version: u32) -> bool {
        self.store_versions.get().unbounded_shr(version) & 1 != 0
    }

    /// Computes the checksum of `file`. The field that holds the checksum counts as zeros.
    pub(crate) fn file_crc(file: &dyn Source, payload_offset: u64) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        let mut reader = Reader::new(file, 0);
        let before_crc = payload_offset + (Self::OFFSET + offset_of!(Self, crc)) as u64;
        reader.consume(before_crc, |bytes| crc.update(bytes));
        reader.consume(4, |_| {});
        crc.update(&[0; 4]);
        reader.consume(u64::MAX, |bytes| crc.update(bytes));
        crc.finalize()
    }
}
