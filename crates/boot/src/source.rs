//! A file that need not be contiguous in memory.
#![forbid(unsafe_code)]

use alloc::boxed::Box;

use baton_mem::progress;

/// The bytes of a kernel image or an initrd.
pub trait Source {
    /// The length in bytes.
    fn size(&self) -> u64;

    /// The content, piece by piece.
    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_>;

    /// Fills `buffer` from `offset` on, with zeros beyond the end. By default this goes through all
    /// that comes before.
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
    current: &'a [u8],
}

impl<'a> Reader<'a> {
    /// A reader that starts at `offset`.
    pub fn new(source: &'a dyn Source, offset: u64) -> Self {
        let mut reader = Self { chunks: source.chunks(), current: &[] };
        reader.consume(offset, |_| {});
        reader
    }

    /// Shows the next `len` bytes to `visit`, or as many as are left.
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

    /// Fills `buffer`, with zeros once the source has ended.
    pub fn read(&mut self, buffer: &mut [u8]) {
        let mut filled = 0;
        self.consume(buffer.len() as u64, |bytes| {
            buffer[filled..filled + bytes.len()].copy_from_slice(bytes);
            filled += bytes.len();
        });
        progress::zero(&mut buffer[filled..]);
    }
}
