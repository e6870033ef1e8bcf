//! Whether a successor can live in scratch, and what size would do if not.
#![forbid(unsafe_code)]

use alloc::format;
use alloc::string::String;

use baton_mem::{Ram, Scratch};

use crate::image::Image;

/// Linux's `struct page`.
const LINUX_BYTES_PER_PAGE: u64 = 64;
/// Linux allocates that metadata for whole sections of this many pages.
const LINUX_SECTION_PAGES: u64 = 32 << 10;
/// The least that Linux's other early allocations come to.
const LINUX_OTHER_BYTES: u64 = 8 << 20;
/// Linux's bounce buffers, which it takes from low memory if there is RAM above 4 GiB.
const LINUX_BOUNCE_BYTES: u64 = 68 << 20;

fn page_metadata(pages: u64) -> u64 {
    pages.next_multiple_of(LINUX_SECTION_PAGES) * LINUX_BYTES_PER_PAGE
}

/// What `image` allocates from scratch, beyond itself and its initrd, before it has a page allocator.
pub(crate) fn early_allocations(image: &Image, ram: &Ram) -> u64 {
    if image.is_linux() { page_metadata(ram.spans().pages()) + LINUX_OTHER_BYTES } else { 0 }
}

/// A value for `kho_scratch=` with which `image` has room to spare.
pub(crate) fn suggestion(image: &Image, initrd_size: u64, ram: &Ram) -> String {
    let mut low = image.footprint() + image.alignment() + initrd_size + Scratch::ALIGN;
    let (mut global, mut per_node) = (Scratch::ALIGN, Scratch::ALIGN);
    if image.is_linux() {
        let above_4g = ram.spans().iter().any(|span| span.end_addr() > 1 << 32);
        // Linux unpacks itself to a second, random place.
        low +=
            image.footprint() + LINUX_OTHER_BYTES + if above_4g { LINUX_BOUNCE_BYTES } else { 0 };
        global += LINUX_OTHER_BYTES;
        let nodes =
            || ram.nodes().iter().map(|node| ram.pages_on(*node)).filter(|pages| *pages > 0);
        let local = page_metadata(nodes().max().unwrap_or(0)) + LINUX_OTHER_BYTES;
        if nodes().all(|pages| pages * baton_mem::PAGE_SIZE >= 4 * local) {
            per_node = local;
        } else {
            (global, per_node) = (global + early_allocations(image, ram), 0);
        }
    }
    let [low, global, per_node] =
        [low, global, per_node].map(|bytes| bytes.next_multiple_of(Scratch::ALIGN) >> 20);
    format!("{low}M,{global}M,{per_node}M")
}
