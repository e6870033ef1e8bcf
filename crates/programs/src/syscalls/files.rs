//! The console, and files to read. An open file is a name and an offset, so a program sees a file
//! that has been replaced with its new content.

use alloc::vec::Vec;

use super::{Answer, Call, EBADF, EFAULT, EINVAL, Errno, MAX_TRANSFER};
use crate::format::OpenFile;
use crate::space::{READ, WRITE};

const ENOENT: Errno = Errno(2);
const EIO: Errno = Errno(5);
const EMFILE: Errno = Errno(24);
const ENOTTY: Errno = Errno(25);
const ESPIPE: Errno = Errno(29);
const EROFS: Errno = Errno(30);
const ENAMETOOLONG: Errno = Errno(36);
/// The descriptors below this are the console, from which nothing can be read.
const FIRST_FILE: u32 = 3;
const MAX_NAME: usize = 255;

impl Call<'_, '_> {
    /// The open file, or none for the console.
    fn file(&mut self, fd: u64) -> Result<Option<&mut OpenFile>, Errno> {
        let Some(number) = (fd as u32).checked_sub(FIRST_FILE) else { return Ok(None) };
        self.process
            .files
            .get_mut(number as usize)
            .filter(|file| !file.name.get().is_empty())
            .map(Some)
            .ok_or(EBADF)
    }

    /// The name and the size of the file whose path is at `addr`. All files are in the root.
    fn find(&mut self, addr: u64) -> Result<(Vec<u8>, u64), Errno> {
        let mut path = Vec::new();
        while let [byte @ 1..=255] =
            self.space.read(addr.wrapping_add(path.len() as u64)).ok_or(EFAULT)?
        {
            path.push(byte);
            (path.len() <= MAX_NAME + 2).then_some(()).ok_or(ENAMETOOLONG)?;
        }
        let names = [Some(&path[..]), path.strip_prefix(b"/"), path.strip_prefix(b"./")]
            .into_iter()
            .flatten();
        let mut names = names.filter(|name| (1..=MAX_NAME).contains(&name.len()));
        names
            .find_map(|name| Some((name.to_vec(), self.space.host().read(name, 0, &mut [])?)))
            .ok_or(ENOENT)
    }

    /// The name, the offset and the size of an open file.
    fn look(&mut self, fd: u64) -> Result<Option<(Vec<u8>, u64, u64)>, Errno> {
        let Some((name, offset)) =
            self.file(fd)?.map(|file| (file.name.get().to_vec(), file.offset))
        else {
            return Ok(None);
        };
        let size = self.space.host().read(&name, 0, &mut []).ok_or(EIO)?;
        Ok(Some((name, offset, size)))
    }

    fn set_offset(&mut self, fd: u64, offset: u64) -> Answer {
        self.file(fd)?.ok_or(ESPIPE)?.offset = offset;
        Ok(offset)
    }

    pub(super) fn open(&mut self, path: u64, flags: u64) -> Answer {
        const CHANGES: u64 = 0o1103;
        if flags & CHANGES != 0 {
            return Err(EROFS);
        }
        let (name, _) = self.find(path)?;
        let mut unused = (u64::from(FIRST_FILE)..)
            .zip(&mut self.process.files)
            .filter(|(_, file)| file.name.get().is_empty());
        let (fd, file) = unused.next().ok_or(EMFILE)?;
        file.offset = 0;
        file.name.set(&name);
        Ok(fd)
    }

    pub(super) fn close(&mut self, fd: u64) -> Answer {
        if let Some(file) = self.file(fd)? {
            file.name.set(&[]);
        }
        Ok(0)
    }

    pub(super) fn read(&mut self, fd: u64, addr: u64, len: u64, at: Option<u64>) -> Answer {
        let Some((name, offset, size)) = self.look(fd)? else { return Ok(0) };
        let mut offset = at.unwrap_or(offset);
        let len = len.min(MAX_TRANSFER).min(size.saturating_sub(offset));
        let copied = self.space.visit(addr, len, WRITE, &mut |host, piece| {
            host.read(&name, offset, piece);
            offset += piece.len() as u64;
        });
        copied.ok_or(EFAULT)?;
        if at.is_none() { self.set_offset(fd, offset).and(Ok(len)) } else { Ok(len) }
    }

    /// Only whole lines are printed, so that nothing of the shell's or another program's cuts one.
    pub(super) fn write(&mut self, fd: u64, addr: u64, len: u64) -> Answer {
        if self.file(fd)?.is_some() {
            return Err(EBADF);
        }
        let len = len.min(MAX_TRANSFER);
        self.space.visit(addr, len, READ, &mut |_, _| {}).ok_or(EFAULT)?;
        let line = &mut self.process.line;
        self.space.visit(addr, len, READ, &mut |host, piece| {
            for part in piece.split_inclusive(|byte| *byte == b'\n') {
                if part.ends_with(b"\n") || !line.push(part) {
                    host.print(line.get());
                    host.print(part);
                    line.set(&[]);
                }
            }
        });
        Ok(len)
    }

    pub(super) fn each_buffer(
        &mut self,
        list: u64,
        count: u64,
        transfer: &dyn Fn(&mut Self, u64, u64) -> Answer,
    ) -> Answer {
        let mut done = 0;
        for index in 0..Some(count).filter(|count| *count <= 1024).ok_or(EINVAL)? {
            let outcome = self
                .get_pair(list.wrapping_add(16 * index))
                .and_then(|[addr, len]| Ok((transfer(self, addr, len)?, len)));
            match outcome {
                Ok((moved, len)) if moved == len && done < MAX_TRANSFER => done += moved,
                Ok((moved, _)) => return Ok(done + moved),
                Err(errno) => return if done == 0 { Err(errno) } else { Ok(done) },
            }
        }
        Ok(done)
    }

    pub(super) fn seek(&mut self, fd: u64, distance: u64, from: u64) -> Answer {
        let (_, offset, size) = self.look(fd)?.ok_or(ESPIPE)?;
        let target = [0, offset, size]
            .get(from as u32 as usize)
            .and_then(|origin| origin.checked_add_signed(distance as i64));
        self.set_offset(fd, target.filter(|target| target >> 63 == 0).ok_or(EINVAL)?)
    }

    pub(super) fn stat(&mut self, fd: u64, addr: u64) -> Answer {
        let size = self.look(fd)?.map(|(.., size)| size);
        self.put_status(addr, size)
    }

    pub(super) fn stat_path(&mut self, path: u64, addr: u64) -> Answer {
        let (_, size) = self.find(path)?;
        self.put_status(addr, Some(size))
    }

    /// The console passes for a terminal, so that C libraries write each line at once.
    fn put_status(&mut self, addr: u64, size: Option<u64>) -> Answer {
        let (mode, device) = if size.is_some() { (0o100_444, 0) } else { (0o020_620, 136 << 8) };
        let (mut status, size) = ([0; 18], size.unwrap_or(0));
        status[..9].copy_from_slice(&[0, 0, 1, mode, 0, device, size, 4096, size.div_ceil(512)]);
        self.put(addr, &status)
    }

    pub(super) fn ioctl(&mut self, fd: u64, request: u64, addr: u64) -> Answer {
        const WINDOW_SIZE: u32 = 0x5413;
        if self.file(fd)?.is_none() && request as u32 == WINDOW_SIZE {
            self.put(addr, &[80 << 16 | 24])
        } else {
            Err(ENOTTY)
        }
    }

    /// Only the flags, of which there are none but the way in which it is open.
    pub(super) fn fcntl(&mut self, fd: u64, command: u64) -> Answer {
        match (self.file(fd)?, command as u32) {
            (None, 3) => Ok(2),
            (_, 1..=3) => Ok(0),
            _ => Err(EINVAL),
        }
    }

    /// Nothing ever blocks, so each descriptor is ready for all that it is asked.
    pub(super) fn poll(&mut self, list: u64, count: u64) -> Answer {
        const INVALID: u8 = 0x20;
        (0..Some(count).filter(|count| *count <= 1024).ok_or(EINVAL)?).try_fold(
            0,
            |ready, index| {
                let addr = list.wrapping_add(8 * index);
                let [fd @ .., events, _] = self.space.read::<6>(addr).ok_or(EFAULT)?;
                let found = u64::try_from(i32::from_le_bytes(fd))
                    .map_or(0, |fd| self.file(fd).map_or(INVALID, |_| events & 5));
                self.space
                    .write(addr + 6, &[found, 0])
                    .map(|()| ready + u64::from(found != 0))
                    .ok_or(EFAULT)
            },
        )
    }
}
