//! Keeping freed pages out of use for a while. A reader who is here for KHO alone can skip this.

use crate::addr::Span;
use crate::memory::Memory;

impl Memory {
    /// Keeps whatever is freed from now on out of use, and so unchanged, until
    /// [`Self::release_frees`].
    pub fn hold_frees(&self) {
        self.held.lock().get_or_insert_default();
    }

    /// Frees what has been held back.
    pub fn release_frees(&self) {
        let held = self.held.lock().take();
        for span in held.unwrap_or_default() {
            self.allocator().free(span);
        }
    }

    /// Takes charge of `span` if frees are being held, and says whether they are.
    pub(crate) fn hold_back(&self, span: Span) -> bool {
        // The list is taken out of its lock, because growing it may free pages of the heap.
        let Some(mut held) = self.held.lock().take() else { return false };
        // If there is no room to note the pages, they stay in use until the next boot.
        if held.try_reserve(1).is_ok() {
            held.push(span);
        }
        *self.held.lock() = Some(held);
        true
    }
}
