//! Listing the directory.
//!
//! Files can come and go between two calls, and so can the kernel. So an open directory remembers
//! the last name that it has listed, and goes on with the next in sorted order. Its offset only
//! counts the entries.

use alloc::vec::Vec;
use core::mem::offset_of;

use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;

use super::descriptors::Open;
use super::paths::{ROOT_INODE, inode_of};
use super::{Answer, Errno};
use crate::caller::Caller;

/// The entries that come before the files.
const DOTS: [&[u8]; 2] = [b".", b".."];

impl Caller<'_, '_> {
    /// The name that comes next in the open directory `number`.
    fn next_name(&self, number: usize) -> Result<Option<Vec<u8>>, Errno> {
        let directory = &self.process.files[number];
        if let Some(dots) = DOTS.get(directory.offset as usize) {
            return Ok(Some(dots.to_vec()));
        }
        let is_first = directory.offset == DOTS.len() as u64;
        let mut last = if is_first { Vec::new() } else { directory.name.get().to_vec() };
        while let Some(name) = self.host.name_after(&last).or(Err(EIO))? {
            let is_one_part =
                !name.contains(&b'/') && !name.contains(&0) && !DOTS.contains(&&name[..]);
            if is_one_part && name.len() <= NAME_MAX as usize {
                return Ok(Some(name));
            }
            last = name;
            // No name in a folder is listed, so all of them are skipped at once.
            if let Some(slash) = last.iter().position(|byte| *byte == b'/') {
                last.truncate(slash + 1);
                last.resize(PATH_MAX as usize, u8::MAX);
            }
        }
        Ok(None)
    }

    /// Notes that `name` has been listed.
    fn advance(&mut self, number: usize, name: &[u8]) {
        let directory = &mut self.process.files[number];
        directory.name.set(name);
        directory.offset = directory.offset.saturating_add(1);
    }

    pub(super) fn getdents(&mut self, fd: u64, buffer: u64, len: u32) -> Answer {
        let Open::Directory(number) = self.opened_as(fd)? else { return Err(ENOTDIR) };
        let mut done = 0;
        // If this call has entries to return, it succeeds, and the next call meets the error again.
        let after = |done: u64, errno: Errno| if done == 0 { Err(errno) } else { Ok(done) };
        loop {
            let name = match self.next_name(number) {
                Ok(Some(name)) => name,
                Ok(None) => return Ok(done),
                Err(errno) => return after(done, errno),
            };
            let head_size = offset_of!(linux_dirent64, d_name);
            let size = (head_size + name.len() + 1).next_multiple_of(8);
            let is_root = DOTS.contains(&&name[..]);
            let head = encode!(linux_dirent64 {
                d_ino: if is_root { ROOT_INODE } else { inode_of(&name) },
                d_off: self.process.files[number].offset.saturating_add(1),
                d_reclen: size,
                d_type: if is_root { DT_DIR } else { DT_REG },
            });
            let mut entry = [&head[..head_size], &name].concat();
            entry.resize(size, 0);
            let fits = done + size as u64 <= len.into();
            let written =
                if fits { self.put(buffer.wrapping_add(done), &entry) } else { Err(EINVAL) };
            if let Err(errno) = written {
                return after(done, errno);
            }
            self.advance(number, &name);
            done += size as u64;
        }
    }

    /// Makes the listing go on after `count` entries.
    pub(super) fn seek_directory(&mut self, number: usize, count: u64) -> Answer {
        if count < self.process.files[number].offset {
            self.process.files[number].offset = 0;
        }
        while self.process.files[number].offset < count
            && let Some(name) = self.next_name(number)?
        {
            self.advance(number, &name);
        }
        Ok(count)
    }
}
