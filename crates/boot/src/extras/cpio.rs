//! Writing cpio archives, and finding where the uncompressed part of an initrd ends.
//!
//! A kernel only reads its initrd. The host tools and the tests have to make one, and the code that
//! unpacks an initrd has to know where a compressed part begins.
#![forbid(unsafe_code)]

use alloc::format;
use alloc::vec::Vec;

use crate::cpio::{Archive, REGULAR, TRAILER, parse_entry};

impl Archive<'_> {
    /// The length of the uncompressed entries at the start of the initrd, with the padding around
    /// them. Whatever follows is in another format, or is damaged.
    pub fn plain_len(self) -> usize {
        let mut offset = 0;
        while let Some(zeros) = self.zeros_at(offset) {
            match parse_entry(&self.0[offset + zeros..], 0, 0) {
                Ok((_, len)) => offset += zeros + len,
                Err(_) => return offset + zeros,
            }
        }
        self.0.len()
    }
}

/// Makes an archive from the names and contents of `files`. Each becomes an executable regular
/// file, and has to be smaller than 4 GiB.
pub fn write<'a>(files: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Vec<u8> {
    let mut archive = Vec::new();
    for (inode, (name, data)) in files.into_iter().chain([(TRAILER, &[][..])]).enumerate() {
        // These are the inode, the mode, the user, the group, the number of links, the time, the
        // size, four device numbers, the size of the name and a checksum.
        let fields = [
            inode + 1,
            REGULAR as usize | 0o755,
            0,
            0,
            1,
            0,
            data.len(),
            0,
            0,
            0,
            0,
            name.len() + 1,
            0,
        ];
        archive.extend(b"070701");
        for field in fields {
            archive.extend(format!("{field:08x}").bytes());
        }
        for part in [&[name.as_bytes(), &[0]].concat(), data] {
            archive.extend(part);
            archive.resize(archive.len().next_multiple_of(4), 0);
        }
    }
    archive
}
