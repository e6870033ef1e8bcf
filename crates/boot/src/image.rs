//! Checking a bzImage before it is loaded.
#![forbid(unsafe_code)]

use alloc::string::{String, ToString};

use baton_mem::{PAGE_SIZE, Span};
use zerocopy::{FromBytes, IntoBytes};

use crate::manifest::{Abilities, Manifest, VERSION_PREFIX, first_word};
use crate::params::{HEADER_OFFSET, SetupHeader};
use crate::source::{Reader, Source};

/// The 64-bit entry point, from the start of the payload.
pub(crate) const ENTRY_OFFSET: u64 = 0x200;
const OLDEST_PROTOCOL: u16 = 0x020c;

/// Why a file cannot be booted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ImageError {
    /// It has no setup header.
    #[error("it is not a kernel in bzImage format")]
    NotAKernel,
    /// It has no setup header, and is a known kind of file: what it is, and what to do.
    #[error("it is not a kernel in bzImage format, but {0}")]
    OtherFormat(&'static str),
    /// Its boot protocol is older than 2.12.
    #[error("its boot protocol {}.{} is older than 2.12", .0 >> 8, .0 & 0xff)]
    OldProtocol(u16),
    /// It has no 64-bit entry point.
    #[error("it is not a 64-bit kernel")]
    Not64Bit,
    /// It is shorter than it says.
    #[error("it is truncated: it has {found} of {expected} bytes")]
    Truncated {
        /// The size of the file.
        found: u64,
        /// The size that its header gives.
        expected: u64,
    },
    /// It contradicts itself.
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    /// Its manifest has a version that this code does not read.
    #[error("its manifest has the unknown version {0}")]
    UnknownManifest(u32),
}

/// A bzImage that has passed its checks.
#[derive(Clone, Debug)]
pub struct Image {
    pub(crate) header: SetupHeader,
    pub(crate) payload_offset: u64,
    pub(crate) payload_size: u64,
    manifest: Option<Manifest>,
    abilities: Abilities,
    pub(crate) min_footprint: u64,
    version: [u8; 64],
}

fn read<T: FromBytes + IntoBytes>(file: &dyn Source, offset: u64) -> T {
    let mut value = T::new_zeroed();
    Reader::new(file, offset).read(value.as_mut_bytes());
    value
}

/// Names the files that are commonly taken for a kernel, by their first bytes.
fn recognise(start: &[u8; 2048]) -> ImageError {
    let has_section = |name: &[u8; 8]| start.windows(8).any(|bytes| bytes == name);
    ImageError::OtherFormat(match start {
        [0x7f, b'E', b'L', b'F', ..] => {
            "an ELF file: load the bzImage of the same build, which for Linux is arch/x86/boot/bzImage or vmlinuz"
        }
        [0x1f, 0x8b, ..] => {
            "a gzip file: unpack it, and load the bzImage; an initrd goes after --initrd"
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            "a zstd file: unpack it, and load the bzImage; an initrd goes after --initrd"
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            "an xz file: unpack it, and load the bzImage; an initrd goes after --initrd"
        }
        [b'0', b'7', b'0', b'7', b'0', ..] => {
            "a cpio archive: load the bzImage, with this after --initrd"
        }
        [b'M', b'Z', ..] if has_section(b".linux\0\0") => {
            "a unified kernel image (UKI): take the bzImage out with `objcopy -O binary -j .linux`, and load that"
        }
        [b'M', b'Z', ..] => "an EFI program: load an x86_64 bzImage",
        _ => return ImageError::NotAKernel,
    })
}

impl Image {
    /// Checks the header of `file` and, if it is a Baton image, its checksum.
    pub fn parse(file: &dyn Source) -> Result<Self, ImageError> {
        let mut header: SetupHeader = read(file, HEADER_OFFSET as u64);
        if header.boot_flag != SetupHeader::BOOT_FLAG || header.header != SetupHeader::MAGIC {
            return Err(recognise(&read(file, 0)));
        }
        let payload_offset =
            512 * (1 + if header.setup_sects == 0 { 4 } else { u64::from(header.setup_sects) });
        // The protocol rounds this size up to 16 bytes.
        let expected =
            payload_offset + (16 * u64::from(header.syssize.get())).max(ENTRY_OFFSET + 16);
        if file.size() + 15 < expected {
            return Err(ImageError::Truncated { found: file.size(), expected });
        }
        // The header ends where its jump lands, and what follows is code.
        let len = 0x202 + usize::from(header.jump[1]) - HEADER_OFFSET;
        for byte in header.as_mut_bytes().iter_mut().skip(len) {
            *byte = 0;
        }
        if header.version < OLDEST_PROTOCOL {
            return Err(ImageError::OldProtocol(header.version.get()));
        }
        if header.loadflags & SetupHeader::LOADED_HIGH == 0
            || header.xloadflags & SetupHeader::XLF_KERNEL_64 == 0
        {
            return Err(ImageError::Not64Bit);
        }
        let version_offset = u64::from(header.kernel_version.get());
        let version =
            if version_offset == 0 { [0; 64] } else { read(file, 0x200 + version_offset) };
        let mut image = Self {
            header,
            payload_offset,
            payload_size: file.size() - payload_offset,
            manifest: None,
            abilities: read(file, payload_offset + Abilities::OFFSET as u64),
            min_footprint: 0,
            version,
        };
        image.manifest = image.check_manifest(file)?;
        if header.relocatable_kernel != 0 && !header.kernel_alignment.get().is_power_of_two() {
            return Err(ImageError::Damaged("its alignment is not a power of two"));
        }
        Ok(image)
    }

    /// A Baton image is known by two marks, so that damage to one does not switch the checks off.
    fn check_manifest(&self, file: &dyn Source) -> Result<Option<Manifest>, ImageError> {
        let manifest: Manifest = read(file, self.payload_offset + Manifest::OFFSET as u64);
        let expected = manifest.file_size.get();
        if manifest.magic != Manifest::MAGIC {
            let is_baton = self.version.starts_with(VERSION_PREFIX.as_bytes());
            if is_baton { Err(ImageError::Damaged("its manifest is missing")) } else { Ok(None) }
        } else if manifest.version != Manifest::VERSION {
            Err(ImageError::UnknownManifest(manifest.version.get()))
        } else if file.size() < expected {
            Err(ImageError::Truncated { found: file.size(), expected })
        } else if manifest.crc != Manifest::file_crc(file, self.payload_offset) {
            Err(ImageError::Damaged("it does not match its checksum"))
        } else {
            Ok(Some(manifest))
        }
    }

    /// Its manifest, if it is a Baton kernel.
    pub fn manifest(&self) -> Option<&Manifest> {
        self.manifest.as_ref()
    }

    /// What else it can do, if it is a Baton kernel.
    pub fn abilities(&self) -> Option<&Abilities> {
        self.manifest.map(|_| &self.abilities)
    }

    /// What it calls itself.
    pub fn release(&self) -> String {
        let word = first_word(&self.version).escape_default();
        match &self.manifest {
            Some(manifest) => manifest.release().to_string(),
            None if self.is_linux() => alloc::format!("Linux {word}"),
            None => "an unnamed kernel".to_string(),
        }
    }

    /// The bytes of memory that it needs at its load address.
    pub fn footprint(&self) -> u64 {
        self.bare_footprint().max(self.min_footprint)
    }

    /// The same, as it was before [`Self::widen`].
    pub fn bare_footprint(&self) -> u64 {
        self.payload_size.max(self.header.init_size.get().into())
    }

    pub(crate) fn alignment(&self) -> u64 {
        if self.header.relocatable_kernel == 0 {
            PAGE_SIZE
        } else {
            self.header.kernel_alignment.get().into()
        }
    }

    /// Where it can find its initrd and its parameters.
    pub fn reach(&self) -> Span {
        if self.header.xloadflags & SetupHeader::XLF_ABOVE_4G != 0 {
            return Span::ALL;
        }
        Span::BELOW_4G.split_at((u64::from(self.header.initrd_addr_max.get()) + 1) / PAGE_SIZE).0
    }

    /// Where it can run.
    pub(crate) fn load_range(&self) -> Span {
        let from = Span::from_addr(self.header.pref_address.get());
        let range = match self.header.relocatable_kernel {
            0 => from.split_at(self.footprint().div_ceil(PAGE_SIZE)).0,
            _ => from,
        };
        range.overlap(self.reach()).unwrap_or(from.split_at(0).0)
    }
}
