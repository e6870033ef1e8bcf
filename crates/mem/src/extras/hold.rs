//! Keeping freed pages out of use for a while.
//!
//! A freed page may be allocated again and overwritten at once, and sometimes that is too early.
//! While a range is being emptied, data must not move into pages that other data has just left. And
//! a new kernel leaves the handover that it received intact for a while, so that it can be used
//! again after a crash. In both cases frees are put on a list, and carried out later.

use alloc::vec::Vec;

use spin::mutex::SpinMutex;

use crate::{Memory, PAGE_SIZE, Span};

/// The spans whose freeing has been put off, or `None` while frees take effect at once.
pub(crate) type HeldFrees = SpinMutex<Option<Vec<Vec<Span>>>>;

impl Memory {
    /// Keeps all pages that are freed from this call on out of use, and so unchanged, until
    /// [`Self::release_frees`]. Calls do not nest: one release ends them all.
    pub fn hold_frees(&self) {
        self.held.lock().get_or_insert_default();
    }

    /// Frees the pages that have been held, and lets later frees take effect at once.
    pub fn release_frees(&self) {
        let held = self.held.lock().take();
        for span in held.into_iter().flatten().flatten() {
            self.allocator().free(span);
        }
    }

    /// If frees are being held, adds `span` to the list and returns `true`.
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

/// The last piece of the list, after adding a new one if it is full. Each piece is one page long,
/// because memory may be too fragmented for anything larger.
fn piece_with_room(list: &mut Vec<Vec<Span>>) -> Option<&mut Vec<Span>> {
    const SPANS: usize = PAGE_SIZE as usize / size_of::<Span>();
    if list.last().is_none_or(|piece| piece.len() == SPANS) {
        let mut piece = Vec::new();
        piece.try_reserve_exact(SPANS).and_then(|()| list.try_reserve(1)).ok()?;
        list.push(piece);
    }
    list.last_mut()
}
