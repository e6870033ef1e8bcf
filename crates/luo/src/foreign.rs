//! Reading a memfd that stays unclaimed.

use alloc::boxed::Box;
use core::iter;

use baton_boot::Source;
use baton_kho::{Error, Incoming};
use baton_mem::{Frame, PAGE_SIZE, PhysMemory, progress};

use crate::content::{Content, Entry};
use crate::rereading::Rereading;
use crate::sessions::Memfd;

static ZEROS: [u8; PAGE_SIZE as usize] = [0; _];

/// A memfd of the incoming handover, open for reading.
pub struct Foreign<'a> {
    incoming: &'a Incoming,
    content: Content,
}

impl<'a> Foreign<'a> {
    /// Opens a file that has been checked. It fails if somebody has claimed any of it since.
    pub fn open(incoming: &'a Incoming, file: &Memfd) -> Result<Self, Error> {
        let content = Content::claim(file.record, incoming, &mut Rereading(incoming))?;
        content.claim_folios(incoming, &mut Rereading(incoming), &mut drop)?;
        Ok(Self { incoming, content })
    }

    /// Each folio that has data, after the number of bytes that come before it.
    fn folios(&self) -> impl Iterator<Item = (u64, &'a [u8])> {
        let entries =
            (0..self.content.len()).filter_map(|place| self.content.entry(place, self.incoming));
        entries.filter(|entry| entry.has_data).filter_map(|Entry { addr, offset, .. }| {
            let folio = self.incoming.block_at(Frame::at(addr)?).ok()?;
            Some((offset * PAGE_SIZE, self.incoming.bytes(addr, folio.order().bytes())?))
        })
    }
}

impl Source for Foreign<'_> {
    fn size(&self) -> u64 {
        self.content.size
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        let (mut folios, mut done) = (self.folios().peekable(), 0);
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
}
