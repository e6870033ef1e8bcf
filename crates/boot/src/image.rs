//! Checking a kernel's file before it is loaded.
//!
//! Once the jump is made, nothing can report that the file was truncated or was no kernel at all.
//! So the file is checked first, as far as its format allows.
//!
//! The format is Linux's *bzImage*. It starts with a setup part, which has 16-bit code for old boot
//! loaders and a [`SetupHeader`] that describes the kernel. The rest of the file is the *payload*,
//! which is the part that gets loaded. A Baton kernel also has a [`Manifest`] in its payload.
#![forbid(unsafe_code)]

use alloc::string::{String, ToString};

use baton_mem::{PAGE_SIZE, Span};
use zerocopy::{FromBytes, IntoBytes};

use crate::manifest::{Abilities, Manifest, VERSION_PREFIX, first_word};
use crate::params::{HEADER_OFFSET, SetupHeader};
use crate::source::{Reader, Source};

/// The offset of the 64-bit entry point in the payload.
pub(crate) const ENTRY_OFFSET: u64 = 0x200;
/// Version 2.12 of the boot protocol is the first in which a header can announce a 64-bit entry
/// point.
const OLDEST_PROTOCOL: u16 = 0x020c;

/// Why a file cannot be booted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ImageError {
    /// The file has no setup header.
    #[error("it is not a kernel in bzImage format")]
    NotAKernel,
    /// The file is of a kind that is often mistaken for a bzImage. The text names the kind, and
    /// says what to do.
    #[error("it is not a kernel in bzImage format, but {0}")]
    OtherFormat(&'static str),
    /// The kernel has this version of the boot protocol, which is older than 2.12.
    #[error("its boot protocol {}.{} is older than 2.12", .0 >> 8, .0 & 0xff)]
    OldProtocol(u16),
    /// The kernel has no 64-bit entry point.
    #[error("it is not a 64-bit kernel")]
    Not64Bit,
    /// The file is shorter than its header or its manifest says.
    #[error("it is truncated: it has {found} of {expected} bytes")]
    Truncated {
        /// The size of the file.
        found: u64,
        /// The size that the file should have.
        expected: u64,
    },
    /// The file contradicts itself, in the way that the text says.
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    /// The manifest has a version that this code cannot read.
    #[error("its manifest has the unknown version {0}")]
    UnknownManifest(u32),
}

/// What is known about a bzImage that has passed its checks. The file's content is not kept here.
#[derive(Clone, Debug)]
pub struct Image {
    pub(crate) header: SetupHeader,
    pub(crate) payload_offset: u64,
    pub(crate) payload_size: u64,
    manifest: Option<Manifest>,
    abilities: Abilities,
    /// A lower bound on the footprint. It is 0 unless `widen` has set it.
    pub(crate) min_footprint: u64,
    /// The start of the version string that the header points to, or zeros if there is none.
    version: [u8; 64],
}

/// Reads a `T` at `offset`. Bytes beyond the end of `file` read as zeros.
fn read<T: FromBytes + IntoBytes>(file: &dyn Source, offset: u64) -> T {
    let mut value = T::new_zeroed();
    Reader::new(file, offset).read(value.as_mut_bytes());
    value
}

/// The error for a file that has no setup header. Files that are commonly mistaken for a kernel are
/// recognised by their first bytes, so that the error can say what to load instead.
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
    /// Checks the header of `file`. If the file is a Baton kernel, its checksum is verified too.
    pub fn parse(file: &dyn Source) -> Result<Self, ImageError> {
        let mut header: SetupHeader = read(file, HEADER_OFFSET as u64);
        if header.boot_flag != SetupHeader::BOOT_FLAG || header.header != SetupHeader::MAGIC {
            return Err(recognise(&read(file, 0)));
        }
        // The setup part is a boot sector and `setup_sects` more sectors, where 0 stands for 4.
        let payload_offset =
            512 * (1 + if header.setup_sects == 0 { 4 } else { u64::from(header.setup_sects) });
        // `syssize` counts the payload in units of 16 bytes and rounds up, so a whole file may be
        // up to 15 bytes shorter. Any payload has to reach beyond its entry point.
        let expected =
            payload_offset + (16 * u64::from(header.syssize.get())).max(ENTRY_OFFSET + 16);
        if file.size() + 15 < expected {
            return Err(ImageError::Truncated { found: file.size(), expected });
        }
        // Older versions of the protocol have a shorter header. A header starts with a jump over
        // itself, so it ends where that jump lands. What was read beyond that is code, not fields.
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

    /// Verifies the manifest and the checksum of a Baton kernel, and returns `None` for any other.
    /// A Baton kernel is known by its version string as well as by the magic number of its
    /// manifest, so that damage to one of the two cannot switch these checks off.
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

    /// The kernel's manifest. `None` unless it is a Baton kernel.
    pub fn manifest(&self) -> Option<&Manifest> {
        self.manifest.as_ref()
    }

    /// Which of the additions' formats the kernel can take over. `None` unless it is a Baton
    /// kernel.
    pub fn abilities(&self) -> Option<&Abilities> {
        self.manifest.map(|_| &self.abilities)
    }

    /// The kernel's name and version for messages, such as `Linux 7.3.4`.
    pub fn release(&self) -> String {
        let word = first_word(&self.version).escape_default();
        match &self.manifest {
            Some(manifest) => manifest.release().to_string(),
            None if self.is_linux() => alloc::format!("Linux {word}"),
            None => "an unnamed kernel".to_string(),
        }
    }

    /// The bytes of memory that are reserved for the kernel at its load address.
    pub fn footprint(&self) -> u64 {
        self.bare_footprint().max(self.min_footprint)
    }

    /// The footprint that the kernel itself asks for, without what `widen` has added. It may be
    /// more than the payload, because a kernel needs room for its bss or to decompress itself.
    pub fn bare_footprint(&self) -> u64 {
        self.payload_size.max(self.header.init_size.get().into())
    }

    /// The kernel's load address has to be a multiple of this many bytes.
    pub(crate) fn alignment(&self) -> u64 {
        if self.header.relocatable_kernel == 0 {
            PAGE_SIZE
        } else {
            self.header.kernel_alignment.get().into()
        }
    }

    /// The range of addresses in which the kernel can find its initrd and its parameters. Some
    /// kernels cannot read them above 4 GiB, or above a limit that their header gives.
    pub fn reach(&self) -> Span {
        if self.header.xloadflags & SetupHeader::XLF_ABOVE_4G != 0 {
            return Span::ALL;
        }
        Span::BELOW_4G.split_at((u64::from(self.header.initrd_addr_max.get()) + 1) / PAGE_SIZE).0
    }

    /// The range in which the kernel itself can be loaded. A relocatable kernel runs anywhere from
    /// its preferred address on, and any other kernel only at that address.
    pub(crate) fn load_range(&self) -> Span {
        let from = Span::from_addr(self.header.pref_address.get());
        let range = match self.header.relocatable_kernel {
            0 => from.split_at(self.footprint().div_ceil(PAGE_SIZE)).0,
            _ => from,
        };
        range.overlap(self.reach()).unwrap_or(from.split_at(0).0)
    }
}
