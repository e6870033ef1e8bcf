//! Making a bzImage around a Baton kernel.
//!
//! The linker produces only the kernel's own bytes, the payload. Boot loaders and kexec expect a
//! setup part in front of that, whose header describes the kernel. The file is laid out like this:
//!
//! ```text
//! setup part   0x1f1 setup header   0x26c 16-bit code   last 64 bytes: version string
//! payload      +0x000 32-bit entry   +0x180 manifest   +0x200 64-bit entry
//! ```
#![forbid(unsafe_code)]

use alloc::boxed::Box;
use alloc::vec::Vec;
use alloc::{format, vec};

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::image::{ENTRY_OFFSET, ImageError};
use crate::manifest::{Manifest, VERSION_PREFIX};
use crate::params::{HEADER_OFFSET, SetupHeader};
use crate::source::Source;

const SETUP_CODE: usize = HEADER_OFFSET + size_of::<SetupHeader>();
const VERSION_SIZE: usize = 64;
/// The size of the setup part is rounded up to a multiple of this, and may be twice this at most.
const SETUP_UNIT: usize = 0x800;

impl Manifest {
    /// Writes the manifest to its place in `payload`.
    pub fn write_to_payload(&self, payload: &mut [u8]) {
        payload[Self::OFFSET..][..size_of::<Self>()].copy_from_slice(self.as_bytes());
    }
}

/// Makes a bzImage from 16-bit `setup_code` and a `payload` that has a [`Manifest`]. The header
/// asks a loader for `init_size` bytes of memory, starting at any page from 1 MiB on.
pub fn pack(setup_code: &[u8], payload: &[u8], init_size: u32) -> Result<Vec<u8>, ImageError> {
    let mut manifest = manifest_in(payload)?;
    manifest.build_id = crc32fast::hash(payload).into();
    let mut file = setup_part(setup_code, &manifest, payload.len() as u64, init_size)?;
    let setup_size = file.len();
    file.extend(payload);
    file.resize(file.len().next_multiple_of(16), 0);
    manifest.file_size = (file.len() as u64).into();
    // The checksum covers the manifest too, so the manifest is written before and after computing
    // it.
    manifest.write_to_payload(&mut file[setup_size..]);
    manifest.crc = Manifest::file_crc(&&file[..], setup_size as u64).into();
    manifest.write_to_payload(&mut file[setup_size..]);
    Ok(file)
}

/// A bzImage around a payload that has been loaded before, and that stays where it lies. It has no
/// 16-bit code, so only a kexec can start it.
pub struct Repacked<S> {
    /// The setup part, and then the payload up to its entry point, with a manifest for this file.
    head: Vec<u8>,
    payload: S,
}

impl<S: Source> Repacked<S> {
    /// Wraps `payload`, whose first chunk has to reach its entry point. The kernel keeps its build
    /// id. For `init_size`, see [`pack`].
    pub fn new(payload: S, init_size: u32) -> Result<Self, ImageError> {
        let start = payload.chunks().next().and_then(|chunk| chunk.get(..ENTRY_OFFSET as usize));
        let start = start.unwrap_or(&[]);
        let mut manifest = manifest_in(start)?;
        let mut head = setup_part(&[], &manifest, payload.size(), init_size)?;
        let setup_size = head.len();
        head.extend(start);
        let mut file = Self { head, payload };
        manifest.file_size = file.size().into();
        manifest.write_to_payload(&mut file.head[setup_size..]);
        manifest.crc = Manifest::file_crc(&file, setup_size as u64).into();
        manifest.write_to_payload(&mut file.head[setup_size..]);
        Ok(file)
    }
}

impl<S: Source> Source for Repacked<S> {
    fn size(&self) -> u64 {
        self.head.len() as u64 + self.payload.size() - ENTRY_OFFSET
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        let mut chunks = self.payload.chunks();
        let rest_of_first = chunks.next().and_then(|chunk| chunk.get(ENTRY_OFFSET as usize..));
        Box::new([&self.head[..]].into_iter().chain(rest_of_first).chain(chunks))
    }
}

fn manifest_in(payload: &[u8]) -> Result<Manifest, ImageError> {
    let found = payload.get(Manifest::OFFSET..).map(Manifest::read_from_prefix);
    match found {
        Some(Ok((manifest, _))) if manifest.magic == Manifest::MAGIC => Ok(manifest),
        _ => Err(ImageError::Damaged("it has no manifest")),
    }
}

/// All that comes before a payload of `payload_size` bytes.
fn setup_part(
    setup_code: &[u8],
    manifest: &Manifest,
    payload_size: u64,
    init_size: u32,
) -> Result<Vec<u8>, ImageError> {
    let setup_size = (SETUP_CODE + setup_code.len() + VERSION_SIZE).next_multiple_of(SETUP_UNIT);
    let version_offset = setup_size - VERSION_SIZE;
    if setup_size > 2 * SETUP_UNIT {
        return Err(ImageError::Damaged("its setup code is too long"));
    }
    let header = SetupHeader {
        setup_sects: (setup_size / 512 - 1) as u8,
        syssize: (payload_size.div_ceil(16) as u32).into(),
        boot_flag: SetupHeader::BOOT_FLAG.into(),
        jump: [0xeb, (SETUP_CODE - 0x202) as u8],
        header: SetupHeader::MAGIC,
        version: 0x020f.into(),
        kernel_version: ((version_offset - 0x200) as u16).into(),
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
    let mut part = vec![0; setup_size];
    let version = format!("{VERSION_PREFIX}{} {:08x}", manifest.release(), manifest.build_id());
    for (offset, bytes) in [
        (HEADER_OFFSET, header.as_bytes()),
        (SETUP_CODE, setup_code),
        (version_offset, version.as_bytes()),
    ] {
        part[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    Ok(part)
}
