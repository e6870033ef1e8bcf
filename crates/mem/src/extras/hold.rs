//! Keeping freed pages out of use for a while. A reader who is here for KHO alone can skip this.

use alloc::vec::Vec;

use spin::mutex::SpinMutex;

use crate::{Memory, PAGE_SIZE, Span};

/// The pages that have been freed while frees are held back.
pub(crate) type HeldFrees = SpinMutex<Option<Vec<Vec<Span>>>>;

impl Memory {
    /// Keeps whatever is freed from now on out of use, and so unchanged, until
    /// [`Self::release_frees`].
    pub fn hold_frees(&self) {
        self.held.lock().get_or_insert_default();
    }

    /// Frees what has been held back.
    pub fn release_frees(&self) {
        let held = self.held.lock().take();
        for span in held.into_iter().flatten().flatten() {
            self.allocator().free(span);
        }
    }

    /// Takes charge of `span` if frees are being held, and says whether they are.
    pub(crate) fn defer_free(&self, span: Span) -> bool {
        // The list is taken out of its lock, because growing it may free pages of the heap.
        let Some(mut held) = self.held.lock().take() else { return false };
        // If there is no room to note the pages, they stay in use until the next boot.
        if let Some(piece) = piece_with_room(&mut held) {
            piece.push(span);
        }
        *self.held.lock() = Some(held);
        true
    }
}

/// The list is in pieces of a page, since memory may have nothing larger free.
fn piece_with_room(list: &mut Vec<Vec<Span>>) -> Option<&mut Vec<Span>> {
    const SPANS: usize = PAGE_SIZE as usize / size_of::<Span>();
    if list.last().is_none_or(|piece| piece.len() == SPANS) {
        let mut piece = Vec::new();
        piece.try_reserve_exact(SPANS).and_then(|()| list.try_reserve(1)).ok()?;
        list.push(piece);
    }
    list.last_mut()
}
