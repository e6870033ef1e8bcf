//! The system calls that read and write.
//!
//! Files are read-only, and the keyboard belongs to the shell. So a program can read files and
//! write to the console, and finds its standard input at its end. Calls on special files go to
//! their driver.

use alloc::vec::Vec;

use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;

use super::descriptors::Open;
use super::{Answer, Errno};
use crate::caller::Caller;
use crate::next::Next;
use crate::output::Output;

/// The most that one call moves, as in Linux.
pub const MAX_TRANSFER: u64 = 0x7fff_f000;
/// The most that a write prints in one go. The console is slow, and the kernel serves nobody else
/// while it prints.
const PRINTED_AT_ONCE: u64 = 4096;

/// The answer of a call that has moved `done` of `len` bytes before it met a page that it may not
/// touch. As in Linux, that is an error only if nothing was moved.
pub fn moved(done: u64, len: u64) -> Answer {
    if done == 0 && len > 0 { Err(EFAULT) } else { Ok(done) }
}

/// Refuses a buffer that reaches beyond the lower half of the addresses.
fn check_buffer(Buffer { addr, len }: Buffer) -> Result<(), Errno> {
    if addr.checked_add(len).is_some_and(|end| end <= 1 << 47) { Ok(()) } else { Err(EFAULT) }
}

/// A range of the program's memory that a call reads or fills.
#[derive(Clone, Copy)]
pub struct Buffer {
    pub addr: u64,
    pub len: u64,
}

impl Caller<'_, '_> {
    pub(super) fn size_of_file(&self, number: usize) -> Answer {
        self.host.size(self.process.files[number].name.get()).or(Err(EIO))
    }

    /// What `fd` leads to. As in Linux, a negative offset is refused before a bad descriptor is.
    fn open_for_transfer(&self, fd: u64, at: Option<u64>) -> Result<Open, Errno> {
        if at.is_some_and(|offset| (offset as i64) < 0) { Err(EINVAL) } else { self.opened_as(fd) }
    }

    /// Reads from the offset `at`, or else from the file's own, which then advances.
    pub(super) fn read(&mut self, fd: u64, buffer: Buffer, at: Option<u64>) -> Answer {
        let open = self.open_for_transfer(fd, at)?;
        check_buffer(buffer)?;
        let number = match open {
            Open::Console if at.is_some() => return Err(ESPIPE),
            Open::Console => return Ok(0),
            Open::Directory(_) => return Err(EISDIR),
            Open::Special(number) => return self.transfer_special(number, PROT_READ, buffer, at),
            Open::Pseudo(device, number) => return self.read_pseudo(device, number, buffer),
            Open::File(number) => number,
        };
        let size = self.size_of_file(number)?;
        let file = &mut self.process.files[number];
        let mut offset = at.unwrap_or(file.offset);
        if offset.saturating_add(buffer.len) > i64::MAX as u64 {
            return Err(EINVAL);
        }
        let len = buffer.len.min(MAX_TRANSFER).min(size.saturating_sub(offset));
        let mut has_failed = false;
        let done = self.space.visit(buffer.addr, len, PROT_WRITE, &mut |piece| {
            has_failed |= self.host.read(file.name.get(), offset, piece).is_none();
            offset += piece.len() as u64;
        });
        if has_failed {
            return Err(EIO);
        } else if self.space.lacks_stack {
            // The whole call is made again when there is memory.
            return Err(EFAULT);
        } else if at.is_none() {
            file.offset = offset;
        }
        moved(done, len)
    }

    pub(super) fn readv(&mut self, fd: u64, list: u64, count: u64) -> Answer {
        self.opened_as(fd)?;
        let mut done = 0;
        for buffer in self.get_buffers(list, count)? {
            match self.read(fd, buffer, None) {
                Ok(count) if count == buffer.len => done += count,
                Ok(count) => return Ok(done + count),
                Err(errno) => return if done == 0 { Err(errno) } else { Ok(done) },
            }
        }
        Ok(done)
    }

    /// Writes at the offset `at`, or else at the file's own. Only special files have an offset.
    pub(super) fn write(&mut self, fd: u64, buffer: Buffer, at: Option<u64>) -> Answer {
        match self.open_for_transfer(fd, at)? {
            Open::Console if at.is_some() => Err(ESPIPE),
            Open::Console => self.print(&[buffer]),
            Open::Special(number) => self.transfer_special(number, PROT_WRITE, buffer, at),
            Open::Pseudo(_, number) => self.write_pseudo(number, buffer.len),
            _ => Err(EBADF),
        }
    }

    pub(super) fn writev(&mut self, fd: u64, list: u64, count: u64) -> Answer {
        let open @ (Open::Console | Open::Pseudo(..)) = self.opened_as(fd)? else {
            return Err(EBADF);
        };
        let buffers = self.get_buffers(list, count)?;
        let Open::Pseudo(_, number) = open else { return self.print(&buffers) };
        self.write_pseudo(
            number,
            buffers.iter().fold(0, |sum, buffer| sum.saturating_add(buffer.len)),
        )
    }

    /// Prints the next slice of `buffers`. While more is left, the call is made again.
    fn print(&mut self, buffers: &[Buffer]) -> Answer {
        for buffer in buffers {
            check_buffer(*buffer)?;
        }
        let total = buffers.iter().map(|buffer| buffer.len).sum::<u64>().min(MAX_TRANSFER);
        let mut done = core::mem::take(&mut self.extra.written).min(total);
        let (goal, mut start) = (total.min(done + PRINTED_AT_ONCE), 0);
        let mut output = Output { process: self.process, held: self.held.as_deref_mut() };
        for buffer in buffers {
            let end = goal.min(start + buffer.len);
            if (start..end).contains(&done) {
                let addr = buffer.addr + (done - start);
                let print = &mut |piece: &mut [u8]| output.write(self.host, piece);
                done += self.space.visit(addr, end - done, PROT_READ, print);
            }
            start += buffer.len;
        }
        if done == goal && done < total {
            (self.extra.written, self.next) = (done, Next::Again);
        }
        moved(done, total)
    }

    fn get_buffers(&mut self, list: u64, count: u64) -> Result<Vec<Buffer>, Errno> {
        if count > UIO_MAXIOV.into() {
            return Err(EINVAL);
        }
        let mut buffers = Vec::with_capacity(count as usize);
        for index in 0..count {
            let entry: [u8; size_of::<iovec>()] =
                self.get(list.wrapping_add(index * size_of::<iovec>() as u64))?;
            let buffer =
                Buffer { addr: field!(entry, iovec, iov_base), len: field!(entry, iovec, iov_len) };
            if (buffer.len as i64) < 0 {
                return Err(EINVAL);
            }
            buffers.push(buffer);
        }
        Ok(buffers)
    }

    pub(super) fn lseek(&mut self, fd: u64, distance: i64, whence: u32) -> Answer {
        let from = |origin: u64| {
            origin.checked_add_signed(distance).filter(|target| *target as i64 >= 0).ok_or(EINVAL)
        };
        let number = match (self.opened_as(fd)?, whence) {
            (Open::Console | Open::Special(_), _) => return Err(ESPIPE),
            (Open::Pseudo(..), ..=SEEK_HOLE) => return Ok(0),
            (Open::Pseudo(..), _) => return Err(EINVAL),
            (Open::Directory(number), SEEK_SET) => return self.seek_directory(number, from(0)?),
            (Open::Directory(number), SEEK_CUR) => {
                return self.seek_directory(number, from(self.process.files[number].offset)?);
            }
            (Open::Directory(_), _) => return Err(EINVAL),
            (Open::File(number), _) => number,
        };
        let size = self.size_of_file(number)?;
        let target = match whence {
            SEEK_SET => from(0)?,
            SEEK_CUR => from(self.process.files[number].offset)?,
            SEEK_END => from(size)?,
            // All of a file counts as data.
            SEEK_DATA | SEEK_HOLE if distance as u64 >= size => return Err(ENXIO),
            SEEK_DATA => distance as u64,
            SEEK_HOLE => size,
            _ => return Err(EINVAL),
        };
        self.process.files[number].offset = target;
        Ok(target)
    }
}
