//! Reading a file that need not be contiguous in memory.
//!
//! A kernel image or an initrd may come from the file store, whose pages are scattered. Copying it
//! into one piece first would take as much memory again, so the loader reads it chunk by chunk.
#![forbid(unsafe_code)]

use alloc::boxed::Box;

use baton_mem::progress;

/// The bytes of a kernel image or an initrd.
pub trait Source {
    /// The length of the file in bytes.
    fn size(&self) -> u64;

    /// The content of the file, as chunks in their order.
    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_>;

    /// Fills `buffer` with the bytes from `offset` on, and with zeros beyond the end of the file.
    /// The default steps over all chunks before `offset`, so a source that can seek should override
    /// it.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) {
        let mut reader = Reader { chunks: self.chunks(), current: &[] };
        reader.consume(offset, |_| {});
        reader.read(buffer);
    }
}

impl Source for &[u8] {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        Box::new(progress::steps(self))
    }
}

/// Reads a [`Source`] from front to back.
pub struct Reader<'a> {
    chunks: Box<dyn Iterator<Item = &'a [u8]> + 'a>,
    /// The part of the latest chunk that has not been read yet.
    current: &'a [u8],
}

impl<'a> Reader<'a> {
    /// A reader that starts at `offset`.
    pub fn new(source: &'a dyn Source, offset: u64) -> Self {
        let mut reader = Self { chunks: source.chunks(), current: &[] };
        reader.consume(offset, |_| {});
        reader
    }

    /// Passes the next `len` bytes to `visit`, in one or more pieces. If the source ends sooner,
    /// `visit` gets only what is left.
    pub fn consume(&mut self, mut len: u64, mut visit: impl FnMut(&[u8])) {
        while len > 0 {
            if self.current.is_empty() {
                let Some(next) = self.chunks.next() else { return };
                self.current = next;
            }
            let (now, later) = self.current.split_at((self.current.len() as u64).min(len) as usize);
            visit(now);
            len -= now.len() as u64;
            self.current = later;
        }
    }

    /// Fills `buffer` with the next bytes, and with zeros once the source has ended.
    pub fn read(&mut self, buffer: &mut [u8]) {
        let mut filled = 0;
        self.consume(buffer.len() as u64, |bytes| {
            buffer[filled..filled + bytes.len()].copy_from_slice(bytes);
            filled += bytes.len();
        });
        progress::zero(&mut buffer[filled..]);
    }
}
