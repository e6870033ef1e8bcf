//! The system calls that take a path.
//!
//! Baton's files have names but no directories. So a program sees one read-only directory, the
//! root, in which a name may contain slashes. An open file is only a name and an offset, which
//! survive a hop as they are. A file that is replaced therefore shows its new content, and `stat`
//! gives it a new time.

use alloc::vec::Vec;

use baton_kho::Checksum;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;

use super::descriptors::Open;
use super::pseudo_devices::PseudoDevice;
use super::{Answer, Errno, HERE};
use crate::caller::Caller;
use crate::clock::NANOS;
use crate::host::Unavailable;
use crate::next::Next;
use crate::process_extra::{Descriptor, Mode};

pub const ROOT_INODE: u64 = 1;
const CONSOLE_INODE: u64 = 2;
/// The console's device number is that of a pseudo-terminal, to which C libraries write each line
/// at once.
const CONSOLE_DEVICE: u64 = 136 << 8;

/// What a path or a descriptor names.
enum Node {
    Console,
    Root,
    File { name: Vec<u8>, size: u64 },
    Pseudo { name: Vec<u8>, device: PseudoDevice },
    Special { name: Vec<u8> },
}

/// The inode number of a file. It is computed from the name, so it is the same in every kernel.
pub fn inode_of(name: &[u8]) -> u64 {
    Checksum::of(name) >> 1 | 4
}

impl Caller<'_, '_> {
    fn get_path(&mut self, addr: u64) -> Result<Vec<u8>, Errno> {
        let mut path = Vec::new();
        while path.len() < PATH_MAX as usize {
            let at = addr.wrapping_add(path.len() as u64);
            let bytes = self.space.rest_of_page(at, PROT_READ).ok_or(EFAULT)?;
            let end = bytes.iter().position(|byte| *byte == 0);
            path.extend(&bytes[..end.unwrap_or(bytes.len())]);
            if end.is_some() && path.len() < PATH_MAX as usize {
                return Ok(path);
            }
        }
        Err(ENAMETOOLONG)
    }

    fn find_file(&self, name: &[u8]) -> Result<Node, Errno> {
        if let Some(device) = PseudoDevice::named(name) {
            return Ok(Node::Pseudo { name: name.to_vec(), device });
        }
        match self.host.size(name) {
            Ok(size) if name.len() <= NAME_MAX as usize => {
                Ok(Node::File { name: name.to_vec(), size })
            }
            Ok(_) => Err(ENAMETOOLONG),
            Err(Unavailable::Missing) => Err(ENOENT),
            Err(Unavailable::Unreadable) => Err(EIO),
        }
    }

    /// What the path at `addr` names. A relative path starts at the directory with the descriptor
    /// `dir`.
    fn find(&mut self, dir: u64, addr: u64) -> Result<Node, Errno> {
        let path = self.get_path(addr)?;
        if path.is_empty() {
            return Err(ENOENT);
        }
        if !path.starts_with(b"/") && dir as i32 != AT_FDCWD {
            self.fchdir(dir)?;
        }
        let parts = || path.split(|byte| *byte == b'/');
        // Looking in vain for each folder of a path takes long, and a plain path needs none of that.
        let is_plain = parts().all(|part| !matches!(part, b"" | b"." | b".."));
        if is_plain
            && !self.is_special(&path)
            && let Ok(file) = self.find_file(&path)
        {
            return Ok(file);
        }
        let (mut name, mut passes_file) = (Vec::new(), false);
        for part in parts() {
            passes_file |= !name.is_empty() && self.find_file(&name).is_ok();
            match part {
                _ if part.len() > NAME_MAX as usize => return Err(ENAMETOOLONG),
                b"" | b"." | b".." if passes_file => return Err(ENOTDIR),
                b".." if !name.is_empty() => return Err(ENOENT),
                b"" | b"." | b".." => {}
                _ if name.is_empty() => name.extend(part),
                _ => name.extend(b"/".iter().chain(part)),
            }
        }
        if name.is_empty() {
            return Ok(Node::Root);
        } else if self.is_special(&name) {
            return Ok(Node::Special { name });
        }
        match self.find_file(&name) {
            // A stored file may have a name such as `/a` or `./a`, so try the path as it was
            // written too.
            Err(ENOENT) if name != path && !passes_file => self.find_file(&path),
            Err(ENOENT) if passes_file => Err(ENOTDIR),
            found => found,
        }
    }

    fn node_of(&self, fd: u64) -> Result<Node, Errno> {
        match self.target_of(fd)? {
            Open::Console => Ok(Node::Console),
            Open::Directory(_) => Ok(Node::Root),
            Open::Special(number) => {
                Ok(Node::Special { name: self.process.files[number].name.get().to_vec() })
            }
            Open::File(number) | Open::Pseudo(_, number) => {
                self.find_file(self.process.files[number].name.get()).or(Err(EIO))
            }
        }
    }

    pub(super) fn openat(&mut self, dir: u64, path: u64, mut flags: u32) -> Answer {
        const NOT_KEPT: u32 = O_CREAT | O_EXCL | O_NOCTTY | O_TRUNC | O_CLOEXEC;
        if flags & O_PATH != 0 {
            flags &= O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
        } else {
            flags |= O_LARGEFILE;
        }
        let has = |wanted: u32| flags & wanted != 0;
        let (writes, creates) = (has(O_ACCMODE | O_TRUNC), has(O_CREAT));
        let node = self.find(dir, path);
        let is_special = matches!(node, Ok(Node::Special { .. }));
        let name = match node {
            Err(ENOENT) if creates => return Err(EROFS),
            Err(errno) => return Err(errno),
            Ok(_) if creates && has(O_EXCL) => return Err(EEXIST),
            Ok(Node::Root | Node::Console) if has(__O_TMPFILE) => return Err(EROFS),
            Ok(Node::Root | Node::Console) if writes || creates => return Err(EISDIR),
            Ok(Node::Root | Node::Console) => Vec::new(),
            Ok(_) if has(O_DIRECTORY) => return Err(ENOTDIR),
            Ok(Node::File { .. }) if writes => return Err(EROFS),
            Ok(Node::File { name, .. } | Node::Pseudo { name, .. } | Node::Special { name }) => {
                name
            }
        };
        let number = self.unused_file()?;
        let special = if is_special { self.open_special(&name) } else { Ok(0) };
        if special == Err(ERESTART) {
            self.next = Next::Later;
        }
        let special = special?;
        self.process.files[number].name.set(&name);
        self.process.files[number].offset = 0;
        self.extra.modes[number] =
            Mode { flags: flags & !NOT_KEPT, is_directory: name.is_empty().into(), special };
        self.add_descriptor(0, Descriptor::new(number, has(O_CLOEXEC)))
    }

    pub(super) fn fstat(&mut self, fd: u64, out: u64) -> Answer {
        let node = self.node_of(fd)?;
        self.put_status(out, &node)
    }

    pub(super) fn fstatat(&mut self, dir: u64, path: u64, out: u64, flags: u32) -> Answer {
        let known = AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT | AT_EMPTY_PATH | AT_STATX_SYNC_TYPE;
        if flags & !known != 0 {
            return Err(EINVAL);
        }
        let node = match flags & AT_EMPTY_PATH != 0 && self.get(path)? == [0] {
            true if dir as i32 == AT_FDCWD => Node::Root,
            true => self.node_of(dir)?,
            false => self.find(dir, path)?,
        };
        self.put_status(out, &node)
    }

    /// Writes the `stat` of `node` to `out`. Everything belongs to root, and a time that is not known is 0.
    fn put_status(&mut self, out: u64, node: &Node) -> Answer {
        let (inode, mode, size) = match node {
            Node::Console => (CONSOLE_INODE, S_IFCHR | 0o620, 0),
            Node::Root => (ROOT_INODE, S_IFDIR | 0o555, 0),
            Node::File { name, size } => (inode_of(name), S_IFREG | 0o444, *size),
            Node::Pseudo { name, .. } => (inode_of(name), S_IFCHR | 0o666, 0),
            Node::Special { name } => (inode_of(name), S_IFCHR | 0o600, 0),
        };
        let time = match node {
            Node::File { name, .. } => self.host.written_at(name),
            _ => None,
        };
        let time = time.map_or(0, |nanos| self.clock.epoch.saturating_add(nanos));
        let device = match node {
            Node::Console => CONSOLE_DEVICE,
            Node::Pseudo { device, .. } => *device as u64,
            _ => 0,
        };
        let status = encode!(stat {
            st_dev: 1,
            st_ino: inode,
            st_nlink: if matches!(node, Node::Root) { 2 } else { 1 },
            st_mode: mode,
            st_rdev: device,
            st_size: size,
            st_mtime: time / NANOS,
            st_mtime_nsec: time % NANOS,
            st_ctime: time / NANOS,
            st_ctime_nsec: time % NANOS,
            st_blksize: 4096,
            st_blocks: size.div_ceil(4096) * 8,
        });
        self.put(out, &status)
    }

    pub(super) fn faccessat(&mut self, dir: u64, path: u64, mode: u32) -> Answer {
        if mode & !(R_OK | W_OK | X_OK) != 0 {
            return Err(EINVAL);
        }
        match self.find(dir, path)? {
            Node::Special { .. } | Node::Pseudo { .. } if mode & X_OK != 0 => Err(EACCES),
            Node::Special { .. } | Node::Pseudo { .. } => Ok(0),
            _ if mode & W_OK != 0 => Err(EROFS),
            Node::File { .. } if mode & X_OK != 0 => Err(EACCES),
            _ => Ok(0),
        }
    }

    /// Always fails, since nothing is a symbolic link. Those in the initrd appear as the files that
    /// they lead to.
    pub(super) fn readlinkat(&mut self, dir: u64, path: u64, len: i32) -> Answer {
        if len > 0 {
            self.find(dir, path)?;
        }
        Err(EINVAL)
    }

    pub(super) fn getcwd(&mut self, buffer: u64, len: u64) -> Answer {
        const ROOT: &[u8] = b"/\0";
        if len < ROOT.len() as u64 {
            return Err(ERANGE);
        }
        self.put(buffer, ROOT).and(Ok(ROOT.len() as u64))
    }

    pub(super) fn chdir(&mut self, path: u64) -> Answer {
        if matches!(self.find(HERE, path)?, Node::Root) { Ok(0) } else { Err(ENOTDIR) }
    }

    pub(super) fn fchdir(&self, fd: u64) -> Answer {
        if matches!(self.target_of(fd)?, Open::Directory(_)) { Ok(0) } else { Err(ENOTDIR) }
    }
}
