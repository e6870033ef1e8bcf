//! Reading a memfd that stays in the incoming handover.
//!
//! The sessions of Linux's own programs do not become files of the store, because they may have to
//! go back to Linux unchanged. Their memfds can still be read, where they lie.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::iter;

use baton_boot::Source;
use baton_kho::{Error, Incoming};
use baton_mem::{Frame, PAGE_SIZE, PhysMemory, progress};

use crate::content::{Content, Entry};
use crate::lookup::LookupOnly;
use crate::sessions::Memfd;

static ZEROS: [u8; PAGE_SIZE as usize] = [0; _];

/// A memfd of the incoming handover, open for reading.
pub struct OpenMemfd<'a> {
    incoming: &'a Incoming,
    content: Arc<Content>,
}

impl<'a> OpenMemfd<'a> {
    /// Opens a file that has been checked. It fails if somebody has claimed any of it since.
    pub fn open(incoming: &'a Incoming, file: &Memfd) -> Result<Self, Error> {
        let content = Content::claim(file.record, incoming, &mut LookupOnly(incoming))?;
        content.claim_folios(incoming, &mut LookupOnly(incoming), &mut drop)?;
        Ok(Self { incoming, content: content.into() })
    }

    /// The table that [`Self::open`] has checked. That check takes longer the larger the file is,
    /// so a caller can keep the table for [`Self::reopen`].
    pub fn content(&self) -> Arc<Content> {
        self.content.clone()
    }

    /// Opens a file again without checking it. A folio that has been claimed since reads as zeros.
    pub fn reopen(incoming: &'a Incoming, content: Arc<Content>) -> Self {
        Self { incoming, content }
    }

    /// The data from `offset` to the end of its folio, if a folio has any there.
    fn data_at(&self, offset: u64) -> Option<&'a [u8]> {
        let entry = self.content.entry_before(offset / PAGE_SIZE, self.incoming)?;
        let (start, bytes) = self.folio(entry)?;
        let len = (bytes.len() as u64).min(self.content.size.saturating_sub(start));
        bytes.get((offset - start) as usize..len as usize)
    }

    /// Where the folio of `entry` starts in the file, in bytes, and its data. The result is `None`
    /// if the folio has no data, or if somebody has claimed it.
    fn folio(&self, entry: Entry) -> Option<(u64, &'a [u8])> {
        let folio =
            self.incoming.block_at(Frame::at(entry.addr).filter(|_| entry.has_data)?).ok()?;
        Some((entry.offset * PAGE_SIZE, self.incoming.bytes(entry.addr, folio.order().bytes())?))
    }
}

impl Source for OpenMemfd<'_> {
    fn size(&self) -> u64 {
        self.content.size
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        let folio_at = |place| self.folio(self.content.entry(place, self.incoming)?);
        let (mut folios, mut done) = ((0..self.content.entries).filter_map(folio_at).peekable(), 0);
        Box::new(iter::from_fn(move || {
            progress::note();
            let left = Some(self.size() - done).filter(|left| *left > 0)?;
            let piece =
                folios.next_if(|(start, _)| *start == done).map_or(&ZEROS[..], |(_, bytes)| bytes);
            let piece = &piece[..left.min(piece.len() as u64) as usize];
            done += piece.len() as u64;
            Some(piece)
        }))
    }

    fn read_at(&self, mut offset: u64, mut buffer: &mut [u8]) {
        while !buffer.is_empty() {
            let data = self.data_at(offset).filter(|data| !data.is_empty());
            let data = data.unwrap_or(&ZEROS[(offset % PAGE_SIZE) as usize..]);
            let (now, later) = buffer.split_at_mut(data.len().min(buffer.len()));
            now.copy_from_slice(&data[..now.len()]);
            (offset, buffer) = (offset.saturating_add(now.len() as u64), later);
        }
    }
}
