//! What a Baton image says about itself, and how a bzImage is made around it.
//!
//! ```text
//! file   0x1f1 setup header   0x26c 16-bit code   0x7c0 version string
//!        0x800 payload:  +0x000 32-bit entry   +0x180 manifest   +0x200 64-bit entry
//! ```
#![forbid(unsafe_code)]

use alloc::vec::Vec;
use alloc::{format, vec};
use core::mem::offset_of;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::image::ImageError;
use crate::params::{HEADER_OFFSET, SetupHeader};
use crate::source::{Reader, Source};

const SETUP_CODE: usize = HEADER_OFFSET + size_of::<SetupHeader>();
const VERSION_STRING: usize = 0x7c0;
const SETUP_SIZE: usize = 0x800;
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
    build_id: U32,
    /// Bit `n` stands for `kho-vn`.
    handover_versions: U32,
    /// Bit `n` stands for version `n` of the file store.
    store_versions: U32,
    release: [u8; 36],
}

impl Manifest {
    /// Where it lies in the payload.
    pub const OFFSET: usize = 0x180;
    pub(crate) const MAGIC: [u8; 8] = *b"BATONIMG";
    pub(crate) const VERSION: u32 = 1;

    /// The manifest to link into a kernel. [`pack`] fills in the rest.
    pub const fn new(release: &str, handover_versions: &[u32], store_versions: &[u32]) -> Self {
        const fn bits(versions: &[u32]) -> U32 {
            match versions {
                [] => U32::ZERO,
                [first, rest @ ..] => U32::new(1 << *first | bits(rest).get()),
            }
        }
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

    /// Puts it in its place in `payload`.
    pub fn write_to_payload(&self, payload: &mut [u8]) {
        payload[Self::OFFSET..][..size_of::<Self>()].copy_from_slice(self.as_bytes());
    }

    /// The kernel's release, such as `baton-0.1.0-amber`.
    pub fn release(&self) -> &str {
        let text = self.release.split(|byte| !byte.is_ascii_graphic()).next().unwrap_or(&[]);
        str::from_utf8(text).unwrap_or("")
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
        reader.consume(payload_offset + (Self::OFFSET + offset_of!(Self, crc)) as u64, |bytes| {
            crc.update(bytes)
        });
        reader.consume(4, |_| {});
        crc.update(&[0; 4]);
        reader.consume(u64::MAX, |bytes| crc.update(bytes));
        crc.finalize()
    }
}

/// Makes a bzImage from 16-bit `setup_code` and a `payload` that has a [`Manifest`]. The kernel
/// will get `init_size` bytes of room, at any page from 1 MiB on.
pub fn pack(setup_code: &[u8], payload: &[u8], init_size: u32) -> Result<Vec<u8>, ImageError> {
    let manifest =
        payload.get(Manifest::OFFSET..).and_then(|bytes| Manifest::read_from_prefix(bytes).ok());
    let (mut manifest, _) = manifest
        .filter(|(own, _)| own.magic == Manifest::MAGIC)
        .ok_or(ImageError::Damaged("it has no manifest"))?;
    if setup_code.len() > VERSION_STRING - SETUP_CODE {
        return Err(ImageError::Damaged("its setup code is too long"));
    }
    let header = SetupHeader {
        setup_sects: (SETUP_SIZE / 512 - 1) as u8,
        syssize: (payload.len().div_ceil(16) as u32).into(),
        boot_flag: SetupHeader::BOOT_FLAG.into(),
        jump: [0xeb, (SETUP_CODE - 0x202) as u8],
        header: SetupHeader::MAGIC,
        version: 0x020f.into(),
        kernel_version: ((VERSION_STRING - 0x200) as u16).into(),
        loadflags: SetupHeader::LOADED_HIGH,
        code32_start: 0x10_0000.into(),
        initrd_addr_max: 0x7fff_ffff.into(),
        kernel_alignment: 4096.into(),
        relocatable_kernel: 1,
        min_alignment: 12,
        xloadflags: (SetupHeader::XLF_KERNEL_64
            | SetupHeader::XLF_ABOVE_4G
            | SetupHeader::XLF_5LEVEL)
            .into(),
        cmdline_size: 2047.into(),
        pref_address: 0x10_0000.into(),
        init_size: init_size.into(),
        ..SetupHeader::new_zeroed()
    };
    let mut file = vec![0; SETUP_SIZE + payload.len().next_multiple_of(16)];
    manifest.build_id = crc32fast::hash(payload).into();
    manifest.file_size = (file.len() as u64).into();
    let version = format!("{VERSION_PREFIX}{} {:08x}", manifest.release(), manifest.build_id());
    for (offset, bytes) in [
        (HEADER_OFFSET, header.as_bytes()),
        (SETUP_CODE, setup_code),
        (VERSION_STRING, version.as_bytes()),
        (SETUP_SIZE, payload),
    ] {
        file[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    manifest.write_to_payload(&mut file[SETUP_SIZE..]);
    manifest.crc = Manifest::file_crc(&&file[..], SETUP_SIZE as u64).into();
    manifest.write_to_payload(&mut file[SETUP_SIZE..]);
    Ok(file)
}
