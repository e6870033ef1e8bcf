//! Making and reading memfds.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use rustix::mm::{MapFlags, ProtFlags};

const PIECE: usize = 1 << 20;

pub fn with(bytes: &[u8]) -> Result<File> {
    let mut file = File::from(rustix::fs::memfd_create("baton", rustix::fs::MemfdFlags::empty())?);
    file.write_all(bytes)?;
    Ok(file)
}

/// A memfd with the content that Baton's `fill` writes.
pub fn filled(size: u64, seed: u64) -> Result<File> {
    let (mut file, mut pattern, mut buffer) =
        (with(&[])?, baton_store::Pattern::new(seed), vec![0; PIECE]);
    for offset in (0..size).step_by(PIECE) {
        let piece = &mut buffer[..PIECE.min((size - offset) as usize)];
        pattern.fill(piece);
        file.write_all(piece)?;
    }
    Ok(file)
}

/// The first bytes, up to `limit`.
pub fn read(file: &File, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; file.metadata()?.len().min(limit) as usize];
    file.read_exact_at(&mut bytes, 0)?;
    Ok(bytes)
}

pub fn crc(file: &File) -> Result<u32> {
    let (mut crc, mut buffer, mut offset) = (crc32fast::Hasher::new(), vec![0; PIECE], 0);
    while let count @ 1.. = file.read_at(&mut buffer, offset)? {
        crc.update(&buffer[..count]);
        offset += count as u64;
    }
    Ok(crc.finalize())
}

/// How many bytes between the end of the file and the end of its last page are not zero.
pub fn stale_bytes(file: &File) -> Result<usize> {
    const PAGE: usize = baton_mem::PAGE_SIZE as usize;
    let size = file.metadata()?.len();
    let used = size as usize % PAGE;
    if used == 0 {
        return Ok(0);
    }
    // SAFETY: the mapping is new, has one page of the file, and is read only until it is removed.
    unsafe {
        let page = rustix::mm::mmap(
            std::ptr::null_mut(),
            PAGE,
            ProtFlags::READ,
            MapFlags::SHARED,
            file,
            size - used as u64,
        )?;
        let stale = std::slice::from_raw_parts(page.cast::<u8>(), PAGE)[used..]
            .iter()
            .filter(|byte| **byte != 0)
            .count();
        rustix::mm::munmap(page, PAGE)?;
        Ok(stale)
    }
}
