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

use alloc::vec::Vec;
use alloc::{format, vec};

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::image::ImageError;
use crate::manifest::{Manifest, VERSION_PREFIX};
use crate::params::{HEADER_OFFSET, SetupHeader};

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
    let manifest =
        payload.get(Manifest::OFFSET..).and_then(|bytes| Manifest::read_from_prefix(bytes).ok());
    let (mut manifest, _) = manifest
        .filter(|(found, _)| found.magic == Manifest::MAGIC)
        .ok_or(ImageError::Damaged("it has no manifest"))?;
    let setup_size = (SETUP_CODE + setup_code.len() + VERSION_SIZE).next_multiple_of(SETUP_UNIT);
    let version_offset = setup_size - VERSION_SIZE;
    if setup_size > 2 * SETUP_UNIT {
        return Err(ImageError::Damaged("its setup code is too long"));
    }
    let header = SetupHeader {
        setup_sects: (setup_size / 512 - 1) as u8,
        syssize: (payload.len().div_ceil(16) as u32).into(),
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
    let mut file = vec![0; setup_size + payload.len().next_multiple_of(16)];
    manifest.build_id = crc32fast::hash(payload).into();
    manifest.file_size = (file.len() as u64).into();
    let version = format!("{VERSION_PREFIX}{} {:08x}", manifest.release(), manifest.build_id());
    for (offset, bytes) in [
        (HEADER_OFFSET, header.as_bytes()),
        (SETUP_CODE, setup_code),
        (version_offset, version.as_bytes()),
        (setup_size, payload),
    ] {
        file[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    // The checksum covers the manifest too, so the manifest is written before and after computing
    // it.
    manifest.write_to_payload(&mut file[setup_size..]);
    manifest.crc = Manifest::file_crc(&&file[..], setup_size as u64).into();
    manifest.write_to_payload(&mut file[setup_size..]);
    Ok(file)
}
