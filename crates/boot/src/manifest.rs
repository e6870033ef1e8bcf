//! What a Baton image says about itself.
#![forbid(unsafe_code)]

use core::mem::offset_of;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::source::{Reader, Source};

/// How the version string of a Baton image starts.
pub(crate) const VERSION_PREFIX: &str = "Baton ";

/// The identity of a Baton kernel, and the formats that it reads.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Manifest {
    pub(crate) magic: [u8; 8],
    pub(crate) version: U32,
    /// The CRC-32 of the whole file, with this field taken as 0.
    pub(crate) crc: U32,
    /// The size of the whole file.
    pub(crate) file_size: U64,
    pub(crate) build_id: U32,
    /// Bit `n` stands for `kho-vn`.
    handover_versions: U32,
    /// Bit `n` stands for version `n` of the file store.
    store_versions: U32,
    release: [u8; 36],
}

/// What a Baton kernel can do beyond what its manifest says. It follows that, where a kernel that
/// does not know of it has zeros or padding.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Abilities {
    pub(crate) magic: [u8; 8],
    /// Bit `n` stands for version `n` of the safety net.
    pub(crate) net_versions: U32,
    /// Bit `n` stands for version `n` of the subtree `baton-programs`.
    pub(crate) program_versions: U32,
}

impl Abilities {
    /// Where it lies in the payload.
    pub const OFFSET: usize = Manifest::OFFSET + size_of::<Manifest>();
    pub(crate) const MAGIC: [u8; 8] = *b"BATONCAN";

    /// Those of a kernel that takes over these versions of the safety net and of the programs.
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

const fn bits(versions: &[u32]) -> U32 {
    match versions {
        [] => U32::ZERO,
        [first, rest @ ..] => U32::new(1 << *first | bits(rest).get()),
    }
}

impl Manifest {
    /// Where it lies in the payload.
    pub const OFFSET: usize = 0x180;
    pub(crate) const MAGIC: [u8; 8] = *b"BATONIMG";
    pub(crate) const VERSION: u32 = 1;

    /// The manifest to link into a kernel. `pack` fills in the rest.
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

    /// The CRC-32 of the payload as it was linked. It tells builds apart.
    pub fn build_id(&self) -> u32 {
        self.build_id.get()
    }

    /// Whether the kernel reads handovers in the format `kho-vN`.
    pub fn reads_handover(&self, n: u32) -> bool {
        self.handover_versions.get().unbounded_shr(n) & 1 != 0
    }

    /// Whether it reads this version of the file store.
    pub fn reads_store(&self, version: u32) -> bool {
        self.store_versions.get().unbounded_shr(version) & 1 != 0
    }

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
