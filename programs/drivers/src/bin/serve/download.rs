//! Sending a file, which may be replaced meanwhile.
//!
//! On Baton an open file is only a name. So the file's status is checked after each read. If it has
//! changed, the client is left with too few bytes, and not with a mixture that looks whole.

use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use crate::slots::{Slot, Slots};

/// What tells a file from one that has replaced it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Version {
    pub size: u64,
    inode: u64,
    seconds: i64,
    nanos: i64,
}

impl Version {
    fn of(status: &Metadata) -> Self {
        let (seconds, nanos) = (status.ctime(), status.ctime_nsec());
        Self { size: status.len(), inode: status.ino(), seconds, nanos }
    }

    /// An older Baton gives every file the time 0, and then only the size tells two files apart.
    pub fn is_exact(self) -> bool {
        (self.seconds, self.nanos) != (0, 0)
    }

    fn differs_from(self, other: Self) -> bool {
        if self.is_exact() && other.is_exact() { self != other } else { self.size != other.size }
    }
}

pub struct Download {
    path: PathBuf,
    pub version: Version,
    /// The bytes that are still to be sent.
    pub range: Range<u64>,
    /// Without a slot, the file is opened for each read.
    slot: Option<Slot>,
    file: Option<File>,
}

impl Download {
    /// The whole file at `path`, which has to be a regular one.
    pub fn new(path: PathBuf, slots: &Slots) -> io::Result<Self> {
        let status = fs::symlink_metadata(&path)?;
        if !status.is_file() {
            return Err(io::ErrorKind::NotFound.into());
        }
        let version = Version::of(&status);
        Ok(Self { path, version, range: 0..version.size, slot: slots.take(), file: None })
    }

    pub fn bytes_left(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Puts the next bytes into `buffer`, and returns their number.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.bytes_left().min(buffer.len() as u64) as usize;
        let file = self.file.take().map_or_else(|| File::open(&self.path), Ok)?;
        file.read_exact_at(&mut buffer[..len], self.range.start)?;
        if Version::of(&file.metadata()?).differs_from(self.version) {
            return Err(io::Error::other("the file has been replaced"));
        }
        self.range.start += len as u64;
        self.file = self.slot.is_some().then_some(file);
        Ok(len)
    }
}
