//! Making a large block of free memory out of scattered free pages.
//!
//! The table of programs and the device table each lie in one piece of over a MiB. After many files
//! have come and gone, half of memory may be free with no such piece in it. But files can move, so
//! the kernel clears a range of them.

use baton_mem::{MovableCounts, PAGE_SIZE, Span};
use baton_update::Participant;

use crate::Kernel;

/// Tries to make sure that `bytes` bytes are free in one piece outside scratch. The allocation that
/// follows finds out whether that has worked.
pub fn free_a_block(kernel: &mut Kernel, bytes: u64) {
    let memory = kernel.memory;
    if memory.alloc_pages(bytes, PAGE_SIZE, Span::ALL).is_ok() {
        return;
    }
    // Files cannot move while they are preserved for a successor. They are preserved again when the
    // shell is next idle.
    let (participants, handovers) = kernel.update.change();
    participants.files.unpreserve(handovers, None);
    let store = participants.files.store_mut();
    let counts = MovableCounts::new(memory, &mut store.blocks());
    if let Ok(range) = counts.and_then(|mut counts| counts.isolate(bytes, Span::ALL)) {
        // Dropping the cleared range frees it.
        let _ = range.clear(|span| store.vacate(span));
    }
}
