//! The system calls on descriptors.
//!
//! After `dup`, several descriptors lead to one open file, and share its offset and its flags. So a
//! descriptor holds only a *number*: the index of the open file among the process's files.

use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use linux_raw_sys::ioctl::{FIOCLEX, FIONCLEX, TIOCGWINSZ};

use super::pseudo_devices::PseudoDevice;
use super::{Answer, Errno};
use crate::caller::Caller;
use crate::format::MAX_FILES;
use crate::process_extra::{CONSOLE, Descriptor, MAX_DESCRIPTORS};

/// What a descriptor leads to, with the number of the open file.
#[derive(Clone, Copy)]
pub enum Open {
    Console,
    Directory(usize),
    File(usize),
    Pseudo(PseudoDevice, usize),
    Special(usize),
}

impl Caller<'_, '_> {
    /// The number of the open file that `fd` leads to, or `CONSOLE`.
    fn number_of(&self, fd: u64) -> Result<usize, Errno> {
        self.extra.descriptors.get(fd as u32 as usize).and_then(|entry| entry.open()).ok_or(EBADF)
    }

    /// What `fd` leads to, even if it was opened with `O_PATH` and so only stands for a name.
    pub(super) fn target_of(&self, fd: u64) -> Result<Open, Errno> {
        Ok(match self.number_of(fd)? {
            CONSOLE => Open::Console,
            number if self.extra.modes[number].is_directory != 0 => Open::Directory(number),
            number if self.extra.modes[number].special != 0 => Open::Special(number),
            number => PseudoDevice::named(self.process.files[number].name.get())
                .map_or(Open::File(number), |device| Open::Pseudo(device, number)),
        })
    }

    /// What `fd` leads to, for a call that uses the file. A descriptor with `O_PATH` is refused.
    pub(super) fn opened_as(&self, fd: u64) -> Result<Open, Errno> {
        let is_only_path = self.extra.modes[self.number_of(fd)?].flags & O_PATH != 0;
        if is_only_path { Err(EBADF) } else { self.target_of(fd) }
    }

    /// The number of an entry among the process's files to which no descriptor and no mapping
    /// leads.
    pub(super) fn unused_file(&self) -> Result<usize, Errno> {
        let mut is_used = self.extra.modes.map(|mode| mode.special != 0);
        for number in self.extra.descriptors.iter().filter_map(|entry| entry.open()) {
            is_used[number] = true;
        }
        is_used[..MAX_FILES].iter().position(|is_used| !is_used).ok_or(EMFILE)
    }

    /// Stores `new` in the first closed descriptor from `lowest` on, and returns that descriptor.
    pub(super) fn add_descriptor(&mut self, lowest: usize, new: Descriptor) -> Answer {
        let descriptors = &mut self.extra.descriptors;
        let fd =
            (lowest..MAX_DESCRIPTORS).find(|fd| descriptors[*fd].open().is_none()).ok_or(EMFILE)?;
        descriptors[fd] = new;
        Ok(fd as u64)
    }

    pub(super) fn close(&mut self, fd: u64) -> Answer {
        self.number_of(fd)?;
        self.extra.descriptors[fd as u32 as usize] = Descriptor::default();
        Ok(0)
    }

    pub(super) fn dup(&mut self, fd: u64, lowest: u64, closes_on_exec: bool) -> Answer {
        let new = Descriptor::new(self.number_of(fd)?, closes_on_exec);
        match lowest as u32 as usize {
            MAX_DESCRIPTORS.. => Err(EINVAL),
            lowest => self.add_descriptor(lowest, new),
        }
    }

    pub(super) fn dup2(&mut self, fd: u64, new: u64) -> Answer {
        if fd as u32 == new as u32 {
            self.number_of(fd).map(|_| (fd as u32).into())
        } else {
            self.dup3(fd, new, 0)
        }
    }

    pub(super) fn dup3(&mut self, fd: u64, new: u64, flags: u32) -> Answer {
        if flags & !O_CLOEXEC != 0 || fd as u32 == new as u32 {
            return Err(EINVAL);
        }
        let descriptor = Descriptor::new(self.number_of(fd)?, flags != 0);
        *self.extra.descriptors.get_mut(new as u32 as usize).ok_or(EBADF)? = descriptor;
        Ok((new as u32).into())
    }

    pub(super) fn fcntl(&mut self, fd: u64, command: u32, value: u64) -> Answer {
        let number = self.number_of(fd)?;
        let descriptor = &mut self.extra.descriptors[fd as u32 as usize];
        match command {
            F_DUPFD => self.dup(fd, value, false),
            F_DUPFD_CLOEXEC => self.dup(fd, value, true),
            F_GETFD => Ok(descriptor.closes_on_exec.into()),
            F_SETFD => {
                descriptor.closes_on_exec = (value as u32 & FD_CLOEXEC) as u8;
                Ok(0)
            }
            F_GETFL => Ok(self.extra.modes[number].flags.into()),
            F_SETFL => {
                self.opened_as(fd)?;
                // Nothing ever blocks, is appended to or has times, so these three flags only need
                // storing.
                const CHANGEABLE: u32 = O_APPEND | O_NONBLOCK | O_NOATIME;
                if value as u32 & (O_DIRECT | FASYNC) != 0 {
                    return Err(EINVAL);
                }
                let flags = &mut self.extra.modes[number].flags;
                *flags = *flags & !CHANGEABLE | value as u32 & CHANGEABLE;
                Ok(0)
            }
            F_GETLK | F_SETLK | F_SETLKW => self.lock(fd, command, value),
            _ => Err(EINVAL),
        }
    }

    /// Answers the commands for file locks. No file is open for writing, so nobody can hold a lock
    /// that conflicts with a read lock. Read locks therefore succeed without being recorded, and a
    /// question that would need such a record fails.
    fn lock(&mut self, fd: u64, command: u32, addr: u64) -> Answer {
        let open = self.opened_as(fd)?;
        let mut lock: [u8; size_of::<flock>()] = self.get(addr)?;
        let (Open::File(number) | Open::Directory(number)) = open else { return Err(ENOLCK) };
        let origin = match (field!(lock, flock, l_whence) as u32, open) {
            (SEEK_CUR, _) => self.process.files[number].offset,
            (SEEK_END, Open::File(_)) => self.size_of_file(number)?,
            (SEEK_SET | SEEK_END, _) => 0,
            _ => return Err(EINVAL),
        };
        let start = (origin as i64).checked_add(field!(lock, flock, l_start) as i64);
        let (start, len) = (start.ok_or(EOVERFLOW)?, field!(lock, flock, l_len) as i64);
        if start < 0 || start + len.min(0) < 0 {
            return Err(EINVAL);
        }
        start.checked_add(len.max(1) - 1).ok_or(EOVERFLOW)?;
        match (field!(lock, flock, l_type) as u32, command) {
            (F_RDLCK, F_GETLK) => {
                super::layout::write_number(&mut lock[place_of!(flock, l_type)], F_UNLCK.into());
                self.put(addr, &lock)
            }
            (F_WRLCK, F_GETLK) => Err(ENOLCK),
            (F_RDLCK | F_UNLCK, F_SETLK | F_SETLKW) => Ok(0),
            (F_WRLCK, _) => Err(EBADF),
            _ => Err(EINVAL),
        }
    }

    pub(super) fn ioctl(&mut self, fd: u64, request: u32, addr: u64) -> Answer {
        match (self.opened_as(fd)?, request) {
            (_, FIOCLEX) => self.fcntl(fd, F_SETFD, FD_CLOEXEC.into()),
            (_, FIONCLEX) => self.fcntl(fd, F_SETFD, 0),
            // Zeros say that the size is not known, as on any serial line.
            (Open::Console, TIOCGWINSZ) => self.put(addr, &[0; size_of::<winsize>()]),
            (Open::Special(number), _) => self.ioctl_special(number, request, addr),
            _ => Err(ENOTTY),
        }
    }
}
