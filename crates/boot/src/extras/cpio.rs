//! Writing cpio archives, and finding where they end.
#![forbid(unsafe_code)]

use alloc::format;
use alloc::vec::Vec;

use crate::cpio::{Archive, REGULAR, TRAILER, parse_entry};

impl Archive<'_> {
    /// How many bytes the entries at its start take, with the zeros around them.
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

/// An archive of executable regular files, each below 4 GiB.
pub fn write<'a>(files: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Vec<u8> {
    let mut archive = Vec::new();
    for (inode, (name, data)) in files.into_iter().chain([(TRAILER, &[][..])]).enumerate() {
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
