//! Reading a file.
//!
//! A file's content is spread over many folios, which its records in the index list in order. This
//! module turns those records into slices of bytes, without copying anything.

use core::{iter, ptr, slice};

use baton_mem::progress::{self, STEP};
use baton_mem::{BlockSet, Memory};

use crate::format::Record;
use crate::index::{Cursor, Index};

/// A file in a [`Store`](crate::Store).
#[derive(Clone, Copy)]
pub struct File<'a> {
    pub(crate) index: &'a Index,
    pub(crate) name: &'a [u8],
    /// The place before the file's first record.
    pub(crate) start: Cursor,
}

impl<'a> File<'a> {
    /// The file's name.
    pub fn name(&self) -> &'a [u8] {
        self.name
    }

    /// The file's length in bytes.
    pub fn size(&self) -> u64 {
        self.records().map(|record| record.bytes).sum()
    }

    /// The folios that hold the file's content, in order.
    pub fn folios(&self) -> impl Iterator<Item = BlockSet> + use<'a> {
        self.records().map(|record| record.folios)
    }

    /// The file's content, in pieces that are contiguous in memory.
    pub fn chunks(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        // SAFETY: the store owns the folios of its records, and is borrowed for `'a`.
        content(self.index.memory, self.records())
            .map(|chunk| unsafe { slice::from_raw_parts(chunk.cast(), chunk.len()) })
    }

    /// The place after the file's last record.
    pub(crate) fn end(&self) -> Cursor {
        self.index.skip_while(self.start, |record| record.name == self.name)
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = Record<'a>> + use<'a> {
        let name = self.name;
        self.index.records(self.start).take_while(move |record| record.name == name)
    }
}

/// The content of `records`, in contiguous pieces of at most [`STEP`] bytes. Each piece is reported
/// as progress, so that a watchdog does not take work on a huge file for a hang.
pub(crate) fn content<'a>(
    memory: &'static Memory,
    records: impl Iterator<Item = Record<'a>>,
) -> impl Iterator<Item = *mut [u8]> {
    records.flat_map(move |record| {
        let (mut spans, mut run, mut left) = (record.folios.spans(), 0..0, record.bytes);
        iter::from_fn(move || {
            if run.is_empty() {
                run = spans.next().map(|span| span.addr()..span.end_addr())?;
            }
            progress::note();
            let (start, len) = (run.start, (run.end - run.start).min(left).min(STEP as u64));
            (run.start, left) = (start + len, left - len);
            (len > 0).then(|| ptr::slice_from_raw_parts_mut(memory.ptr(start), len as usize))
        })
    })
}

/// Copies the bytes of `from` to `to` until either ends. Their pieces may differ in size.
pub(crate) fn copy_chunks<'a>(
    mut from: impl Iterator<Item = &'a [u8]>,
    to: &mut dyn Iterator<Item = &mut [u8]>,
) {
    let mut source: &[u8] = &[];
    for mut target in to {
        while !target.is_empty() {
            if source.is_empty() {
                let Some(next) = from.next() else { return };
                source = next;
            }
            let (now, later) = target.split_at_mut(source.len().min(target.len()));
            now.copy_from_slice(&source[..now.len()]);
            (source, target) = (&source[now.len()..], later);
        }
    }
}
