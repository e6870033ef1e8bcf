//! Reading a page allocator from outside, as a tool does with a copy of a kernel's memory.
//!
//! The allocator's metadata holds no pointer, so a copy of it says which pages are free. The metadata
//! is also a function of those pages alone. A tool that has only guessed where the metadata lies can
//! therefore check its guess: it frees the same pages in a new allocator, and has to get the same words.
#![forbid(unsafe_code)]

use alloc::vec;
use alloc::vec::Vec;

use crate::allocator::tier::Tier;
use crate::allocator::zone_spans;
use crate::{BlockSet, Buddy, Order, PageAllocator, Ram, Scratch, Span};

impl PageAllocator<'_> {
    /// The free pages of the allocator that has `metadata`, lowest first. Returns `None` unless those
    /// words are just what an allocator for `ram` and `scratch` would hold.
    pub fn free_spans_in(ram: &Ram, scratch: &Scratch, mut metadata: &[u64]) -> Option<Vec<Span>> {
        let mut free = Vec::new();
        for (zone, _) in zone_spans(ram, scratch) {
            free.extend(read_zone(zone, metadata.split_off(..Buddy::metadata_words(zone))?)?);
        }
        Some(free)
    }
}

fn read_zone(zone: Span, metadata: &[u64]) -> Option<Vec<Span>> {
    // The tier of small blocks comes first, and each tier ends with its bitmap.
    let large_words = Buddy::large_words(zone);
    let small_end = Tier::words_needed(64 * large_words);
    let small = &metadata[small_end - 64 * large_words..small_end];
    let large = &metadata[metadata.len() - large_words..];
    let first_window = zone.start / (64 * 64) * 64;

    let mut rebuilt = vec![0; metadata.len()];
    let mut buddy = Buddy::new(zone, &mut rebuilt);
    for (group, word) in small.iter().enumerate() {
        let mask = if large[group / 64] >> (group % 64) & 1 != 0 { u64::MAX } else { *word };
        for span in BlockSet::new(Order::PAGE, first_window + group as u64, mask)?.spans() {
            buddy.free_span(zone.contains(span).then_some(span)?);
        }
    }
    let free = buddy.free_spans().collect();
    (rebuilt == metadata).then_some(free)
}
