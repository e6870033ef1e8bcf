//! Sending a file, which may be replaced meanwhile.
//!
//! An open file is only a name, and nothing in its status tells two files of one size apart. So a
//! file that takes several reads is read a second time before its last byte goes out. If it has
//! changed, the client is left with too few bytes, and not with a mixture that looks whole.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crc32fast::Hasher;

pub struct Download {
    path: PathBuf,
    size: u64,
    first: Pass,
    second: Pass,
    last_byte: u8,
    is_sent: bool,
}

/// One reading of the file, from its start.
#[derive(Default)]
struct Pass {
    offset: u64,
    crc: Hasher,
}

impl Download {
    pub fn new(path: PathBuf, size: u64) -> Self {
        let (first, second) = Default::default();
        Self { path, size, first, second, last_byte: 0, is_sent: size == 0 }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn is_sent(&self) -> bool {
        self.is_sent
    }

    /// Puts the next bytes to send into `buffer`, and returns their number. That is 0 during the
    /// second reading.
    pub fn next_piece(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.first.offset < self.size {
            let len = self.first.read(&self.open()?, self.size, buffer)?;
            self.is_sent = len as u64 == self.size;
            self.last_byte = buffer[len - 1];
            let holds_last_byte = self.first.offset == self.size && !self.is_sent;
            Ok(len - usize::from(holds_last_byte))
        } else if self.second.offset < self.size {
            self.second.read(&self.open()?, self.size, buffer)?;
            Ok(0)
        } else if self.first.crc.clone().finalize() == self.second.crc.clone().finalize() {
            buffer[0] = self.last_byte;
            self.is_sent = true;
            Ok(1)
        } else {
            Err(replaced())
        }
    }

    /// It is not kept open: a program can have fewer files open than there may be downloads.
    fn open(&self) -> io::Result<File> {
        let file = File::open(&self.path)?;
        if file.metadata()?.len() == self.size { Ok(file) } else { Err(replaced()) }
    }
}

impl Pass {
    fn read(&mut self, file: &File, size: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (size - self.offset).min(buffer.len() as u64) as usize;
        file.read_exact_at(&mut buffer[..len], self.offset)?;
        self.crc.update(&buffer[..len]);
        self.offset += len as u64;
        Ok(len)
    }
}

fn replaced() -> io::Error {
    io::Error::other("the file has been replaced")
}
