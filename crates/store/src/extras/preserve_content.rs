//! Preserving the content of the files without the index.
//!
//! Linux cannot read the store's index, so `baton-luo` describes the files to it in Linux's own
//! format. That format lists each page by itself, and Linux has to find each in KHO's tree as a
//! block of order 0. The store cannot keep such a description up to date, so it refuses all changes
//! while its content is preserved in this way.

use baton_kho::{Error, Outgoing, Violation};
use baton_mem::{BlockSet, Mover, PAGE_SIZE, Span};

use crate::file::content;
use crate::format::Record;
use crate::store::Store;

impl Store {
    /// Moves the files out of scratch, and preserves each page of their content as a block of its
    /// own. The rest of each file's last page is zeroed, because a program under Linux can map it.
    /// The files cannot change until [`Self::unpreserve`].
    pub fn preserve_content(&mut self, outgoing: &mut Outgoing) -> Result<(), Error> {
        self.check_preservable(outgoing)?;
        if self.files().any(|file| {
            file.folios().map(BlockSet::pages).sum::<u64>() != file.size().div_ceil(PAGE_SIZE)
        }) {
            return Err(
                Violation::Structure("a file has a page that is not full before its end").into()
            );
        }
        self.evacuate(Span::ALL)?;
        for record in self.index.records(self.index.start()) {
            // SAFETY: the store owns the record's folios, and is borrowed exclusively.
            unsafe { self.zero_slack(record) }
        }
        outgoing.attempt(|outgoing| {
            for (done, set) in self.single_pages().enumerate() {
                // SAFETY: the store owns its blocks, and unpreserves each before it frees it.
                if let Err(error) = unsafe { outgoing.preserve_set(set) } {
                    // SAFETY: this loop has preserved the first `done` sets.
                    unsafe { self.unpreserve_pages(outgoing, done) };
                    return Err(error);
                }
            }
            Ok(())
        })?;
        self.index.extras.content_preserved_in = Some(outgoing.id());
        Ok(())
    }

    /// Undoes [`Self::preserve_content`], if that has been done.
    pub(crate) fn unpreserve_content(&mut self, outgoing: &mut Outgoing) {
        let Some(id) = self.index.extras.content_preserved_in else { return };
        assert_eq!(id, outgoing.id(), "another handover has preserved this");
        // SAFETY: all sets were preserved, and the store has not been able to change since.
        unsafe { self.unpreserve_pages(outgoing, usize::MAX) };
        self.index.extras.content_preserved_in = None;
    }

    /// Zeroes the bytes from the end of the record's content to the end of that page.
    ///
    /// # Safety
    /// 1. `record` is one of the store's, and none of its content is borrowed.
    unsafe fn zero_slack(&self, record: Record<'_>) {
        let slack = record.bytes.next_multiple_of(PAGE_SIZE) - record.bytes;
        let memory = self.index.memory;
        if let Some(last) = content(memory, [record].into_iter()).last().filter(|_| slack > 0) {
            // SAFETY: the last piece ends that far before the end of a page of the record.
            unsafe { last.cast::<u8>().add(last.len()).write_bytes(0, slack as usize) }
        }
    }

    /// The content of all files, as blocks of order 0.
    fn single_pages(&self) -> impl Iterator<Item = BlockSet> {
        self.index.records(self.index.start()).flat_map(|record| record.folios.single_pages())
    }

    /// Unpreserves the first `count` sets of [`Self::single_pages`].
    ///
    /// # Safety
    /// 1. [`Self::preserve_content`] has preserved the first `count` sets in `outgoing`.
    unsafe fn unpreserve_pages(&self, outgoing: &mut Outgoing, count: usize) {
        for set in self.single_pages().take(count) {
            // SAFETY: the caller's promise is passed on.
            unsafe { outgoing.unpreserve_set(set) };
        }
    }
}
