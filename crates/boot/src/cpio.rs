//! Reading files from the initrd.
//!
//! A kernel without disk drivers gets its first files from the initrd, which its loader has put
//! into memory. The initrd is one or more cpio archives in the `newc` format, joined end to end. An
//! archive is a sequence of entries, each with a header, a name and data, and has no index.
//!
//! Linux unpacks the archives into a file system. Baton reads them where they lie, so a lookup has
//! to give the result that unpacking would: it follows links, and a later entry hides an earlier
//! one of the same name.
//!
//! ```
//! use baton_boot::cpio::{self, Archive};
//!
//! let mut bytes = cpio::write([("./etc/motd", &b"old"[..])]);
//! bytes.extend(cpio::write([("etc/motd", &b"new"[..])]));
//! assert_eq!(Archive(&bytes).find("etc/motd"), Ok(&b"new"[..]));
//! ```
#![forbid(unsafe_code)]

use alloc::vec::Vec;
use core::iter;

use baton_mem::progress;

#[cfg(not(feature = "core-only"))]
pub use crate::extras::cpio::write;

const HEADER_SIZE: usize = 110;
/// The name of the entry that ends an archive.
pub(crate) const TRAILER: &str = "TRAILER!!!";
/// The bits of an entry's mode that give the type of the file.
const TYPE_MASK: u32 = 0o170_000;
pub(crate) const REGULAR: u32 = 0o100_000;
const SYMLINK: u32 = 0o120_000;
/// This limit and the next two bound the work that an odd archive can cause in one lookup.
const MAX_LINKS: usize = 16;
const MAX_LINK_TARGET: usize = 1024;
const MAX_DEPTH: usize = 256;

/// The first bytes of the other formats that an initrd may have, and the error that names each.
const OTHER_FORMATS: [(&[u8], Error); 11] = [
    (b"\x1f\x8b", Error::Compressed("gzip")),
    (b"\x28\xb5\x2f\xfd", Error::Compressed("zstd")),
    (b"\xfd7zXZ", Error::Compressed("xz")),
    (b"BZh", Error::Compressed("bzip2")),
    (b"\x02\x21\x4c\x18", Error::Compressed("lz4")),
    (b"\x04\x22\x4d\x18", Error::Compressed("lz4")),
    (b"\x89LZO", Error::Compressed("lzo")),
    (b"\x5d\x00\x00", Error::Compressed("lzma")),
    (b"070707", Error::OldFormat),
    (b"\xc7\x71", Error::OldFormat),
    (b"\x71\xc7", Error::OldFormat),
];

/// Why a file cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The initrd is intact, and has no entry with that name.
    #[error("no such file")]
    NotFound,
    /// The name belongs to something other than a file, such as a folder or a device.
    #[error("it is not a regular file")]
    NotRegular,
    /// Symbolic links form a cycle, or the path is too deep or too long to follow.
    #[error("too many symbolic links or folders")]
    LinkLoop,
    /// The initrd is compressed in the named format, and has to be unpacked first.
    #[error("the initrd is compressed with {0}: unpack it first, or use gzip or zstd")]
    Compressed(&'static str),
    /// The initrd is in one of cpio's older formats.
    #[error("the initrd is in an old cpio format: make it with `cpio -H newc`")]
    OldFormat,
    /// An entry should start at this offset, but the bytes there are not one.
    #[error("the initrd is not a newc cpio archive, or is damaged, at byte {0}")]
    Damaged(usize),
    /// The entry at this offset is cut short.
    #[error("the initrd is truncated in the entry at byte {0}")]
    Truncated(usize),
}

/// One file, folder, link or device in an archive.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    /// The path as it is stored, which may start with `./` or `/`.
    pub name: &'a [u8],
    data: &'a [u8],
    mode: u32,
    /// How many names the file has. With more than one, they are hard links.
    links: u32,
    /// The number of the archive that the entry is in, then its device and inode. Hard links to one
    /// file agree in all of these.
    identity: (usize, [u32; 3]),
}

impl<'a> Entry<'a> {
    /// Whether the entry is a regular file, or a symbolic link that may lead to one.
    pub fn may_be_file(&self) -> bool {
        matches!(self.mode & TYPE_MASK, REGULAR | SYMLINK)
    }

    /// The content of a regular file. `None` for any other entry, and also for an empty hard link,
    /// because another of its names may carry the content. [`Archive::find`] handles that case.
    pub fn own_content(&self) -> Option<&'a [u8]> {
        (self.mode & TYPE_MASK == REGULAR && (self.links < 2 || !self.data.is_empty()))
            .then_some(self.data)
    }
}

/// The bytes of an initrd. Nothing is read until a file is asked for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Archive<'a>(pub &'a [u8]);

impl<'a> Archive<'a> {
    /// The entries of all the joined archives, without their trailers. An error is the last item.
    pub fn entries(self) -> impl Iterator<Item = Result<Entry<'a>, Error>> {
        let (mut offset, mut archive) = (0, 0);
        iter::from_fn(move || {
            loop {
                offset += self.zeros_at(offset)?;
                let parsed = parse_entry(&self.0[offset..], offset, archive);
                offset = parsed.map_or(self.0.len(), |(_, len)| offset + len);
                match parsed {
                    Ok((entry, _)) if entry.name == TRAILER.as_bytes() => archive += 1,
                    parsed => return Some(parsed.map(|(entry, _)| entry)),
                }
            }
        })
    }

    /// How many zeros of padding start at `offset`. `None` if the initrd has nothing else from
    /// there on.
    pub(crate) fn zeros_at(self, offset: usize) -> Option<usize> {
        progress::position(self.0.get(offset..)?, |byte| *byte != 0)
    }

    /// The content of the regular file at `path`. Links are followed, and a later entry hides an
    /// earlier one.
    pub fn find(self, path: impl AsRef<[u8]>) -> Result<&'a [u8], Error> {
        // The path is resolved one component at a time. `pending` is a stack of the components
        // still to come, and `resolved` is the path so far, which has no symbolic links in it.
        let mut pending: Vec<&[u8]> = components(path.as_ref()).rev().take(MAX_DEPTH + 1).collect();
        let (mut resolved, mut found, mut links) = (Vec::new(), None, 0);
        while let Some(component) = pending.pop() {
            if resolved.len() + pending.len() >= MAX_DEPTH {
                return Err(Error::LinkLoop);
            }
            if component == b".." && resolved.last().is_some_and(|last| *last != b"..") {
                resolved.pop();
            } else {
                resolved.push(component);
            }
            let is_named = |entry: &Entry<'_>| components(entry.name).eq(resolved.iter().copied());
            found = self.entries().flatten().filter(is_named).last();
            if let Some(link) = found.take_if(|entry| entry.mode & TYPE_MASK == SYMLINK) {
                links += 1;
                if links > MAX_LINKS || link.data.len() > MAX_LINK_TARGET {
                    return Err(Error::LinkLoop);
                }
                // The target replaces the link's own name, or the whole path if it is absolute.
                resolved.pop();
                if link.data.starts_with(b"/") {
                    resolved.clear();
                }
                pending.extend(components(link.data).rev());
            }
        }
        // If the initrd is damaged, the file may lie beyond the damage, so that is the error to
        // report.
        let entry =
            found.ok_or_else(|| self.entries().find_map(Result::err).unwrap_or(Error::NotFound))?;
        if entry.mode & TYPE_MASK != REGULAR {
            return Err(Error::NotRegular);
        }
        if let Some(content) = entry.own_content() {
            return Ok(content);
        }
        // Of several hard links, only one carries the content.
        let carries =
            |other: &Entry<'_>| other.identity == entry.identity && !other.data.is_empty();
        let carrier = self.entries().find(|other| other.as_ref().map_or(true, carries));
        carrier.map_or(Ok(&[]), |carrier| Ok(carrier?.data))
    }
}

fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').filter(|component| !matches!(*component, b"" | b"."))
}

/// Parses the entry at the start of `bytes`, and returns it with its padded length. `offset` is its
/// place in the initrd, for errors, and `archive` counts the archives before it.
pub(crate) fn parse_entry(
    bytes: &[u8],
    offset: usize,
    archive: usize,
) -> Result<(Entry<'_>, usize), Error> {
    let (damaged, truncated) = (Error::Damaged(offset), Error::Truncated(offset));
    if !bytes.starts_with(b"070701") && !bytes.starts_with(b"070702") {
        let format = OTHER_FORMATS.iter().find(|(magic, _)| bytes.starts_with(magic));
        return Err(format.map_or(damaged, |(_, error)| *error));
    }
    // After the magic number, the header has 13 fields of eight hexadecimal digits each.
    let header = bytes.get(6..HEADER_SIZE).ok_or(truncated)?;
    let mut fields = [0; 13];
    for (field, digits) in fields.iter_mut().zip(header.chunks(8)) {
        for digit in digits {
            *field = *field << 4 | char::from(*digit).to_digit(16).ok_or(damaged)?;
        }
    }
    let [inode, mode, _, _, links, _, size, major, minor, _, _, name_size, _] = fields;
    // The name follows the header, and the data follows the name. Each is padded to four bytes.
    let name_end = HEADER_SIZE + name_size as usize;
    let name = bytes.get(HEADER_SIZE..name_end).ok_or(truncated)?;
    let name = core::ffi::CStr::from_bytes_until_nul(name).or(Err(damaged))?.to_bytes();
    let start = name_end.next_multiple_of(4);
    let end = start + size as usize;
    let data = if size == 0 { &[] } else { bytes.get(start..end).ok_or(truncated)? };
    let entry = Entry { name, data, mode, links, identity: (archive, [major, minor, inode]) };
    Ok((entry, end.next_multiple_of(4)))
}
