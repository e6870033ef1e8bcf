//! Whether a successor can live in scratch, and what size would do if not.
#![forbid(unsafe_code)]

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use baton_mem::{Memory, Ram, Scratch, Span, SpanSet};

use crate::cmdline::{Options, Word};
use crate::image::Image;

/// Linux's `struct page`.
const LINUX_BYTES_PER_PAGE: u64 = 64;
/// Linux allocates that metadata for whole sections of this many pages.
const LINUX_SECTION_PAGES: u64 = 32 << 10;
/// The least that Linux's other early allocations come to.
const LINUX_OTHER_BYTES: u64 = 8 << 20;
/// Linux's bounce buffers, which it takes from low memory if there is RAM above 4 GiB.
const LINUX_BOUNCE_BYTES: u64 = 68 << 20;

/// With huge pages on, Linux keeps this much free in each zone, up to a twentieth of RAM.
const LINUX_WATERMARK_BYTES: u64 = 22 << 20;
/// What it allocates after its early boot, with a margin: on any machine, and for each GiB of RAM.
const LINUX_LATER_BYTES: u64 = 24 << 20;
const LINUX_LATER_BYTES_PER_GIB: u64 = 4 << 20;

impl Image {
    /// Whether it is Linux, which alone describes a compressed payload in its header.
    pub fn is_linux(&self) -> bool {
        self.manifest().is_none() && self.header.payload_length != 0
    }

    /// The first two numbers of its release, if it is Linux.
    pub fn linux_version(&self) -> Option<(u32, u32)> {
        let release = self.release();
        let mut numbers = release.strip_prefix("Linux ")?.split(['.', '-', '+']).map(str::parse);
        numbers.next()?.ok().zip(numbers.next()?.ok()).filter(|_| self.is_linux())
    }

    /// The free memory outside scratch that it needs to start. Linux lends scratch only to movable
    /// data, and panics if it has nothing else. A Baton needs none.
    pub fn needs_outside_scratch(&self, ram: &Ram) -> u64 {
        if !self.is_linux() {
            return 0;
        }
        let bytes = ram.spans().pages() * baton_mem::PAGE_SIZE;
        // One for the first 16 MiB, one for each node, and one more where a node crosses 4 GiB.
        let above_4g = ram.spans().iter().any(|span| span.end_addr() > 1 << 32);
        let zones = 1 + ram.nodes().len() as u64 + u64::from(above_4g);
        let watermarks = (zones * LINUX_WATERMARK_BYTES).min(bytes / 20);
        let later = LINUX_LATER_BYTES + bytes.div_ceil(1 << 30) * LINUX_LATER_BYTES_PER_GIB;
        (watermarks + later).next_multiple_of(1 << 20)
    }
}

fn page_metadata(pages: u64) -> u64 {
    pages.next_multiple_of(LINUX_SECTION_PAGES) * LINUX_BYTES_PER_PAGE
}

/// What `image` allocates from scratch, beyond itself and its initrd, before it has a page allocator.
/// Linux 7.3 needs less by what `spare` returns.
pub(crate) fn early_allocations(image: &Image, ram: &Ram, spare: impl FnOnce() -> u64) -> u64 {
    if !image.is_linux() {
        return 0;
    }
    let spare = if image.linux_version() >= Some((7, 3)) { spare() } else { 0 };
    page_metadata(ram.spans().pages()).saturating_sub(spare) + LINUX_OTHER_BYTES
}

/// The bytes outside `scratch` of each GiB of RAM that is sure to hold nothing preserved: all of it
/// is free, scratch or `unpreserved`. Linux 7.3 adds those to its scratch.
pub(crate) fn spare_bytes(memory: &Memory, scratch: &Scratch, unpreserved: &SpanSet) -> u64 {
    const GIB: u64 = 1 << 30;
    let mut outside = memory.ram().spans().clone();
    for region in scratch.regions() {
        outside.remove(*region);
    }
    let mut unknown = outside.clone();
    for span in unpreserved.iter() {
        unknown.remove(span);
    }
    let top = outside.iter().next_back().map_or(0, Span::end_addr);
    let is_spare = |gib: &Span| {
        unknown
            .iter()
            .filter_map(|span| span.overlap(*gib))
            .all(|span| memory.free_pages_in(span) == span.pages())
    };
    let spare =
        (0..top.div_ceil(GIB)).filter_map(|number| Span::exact(number * GIB, GIB)).filter(is_spare);
    spare
        .flat_map(|gib| outside.iter().filter_map(move |span| span.overlap(gib)))
        .map(Span::bytes)
        .sum()
}

/// The sizes of the low, the global and each node's region with which `image` has room to spare.
pub(crate) fn ample(image: &Image, initrd_size: u64, ram: &Ram) -> [u64; 3] {
    let mut low = image.footprint() + image.alignment() + initrd_size + Scratch::ALIGN;
    let (mut global, mut per_node) = (Scratch::ALIGN, Scratch::ALIGN);
    if image.is_linux() {
        let above_4g = ram.spans().iter().any(|span| span.end_addr() > 1 << 32);
        // Linux unpacks itself to a second, random place. That may cut the region in the middle, and
        // then the bounce buffers have to fit into one half.
        let bounce = if above_4g { 2 * LINUX_BOUNCE_BYTES } else { 0 };
        low += image.footprint() + LINUX_OTHER_BYTES + bounce;
        global += LINUX_OTHER_BYTES;
        let nodes =
            || ram.nodes().iter().map(|node| ram.pages_on(*node)).filter(|pages| *pages > 0);
        let local = page_metadata(nodes().max().unwrap_or(0)) + LINUX_OTHER_BYTES;
        if nodes().all(|pages| pages * baton_mem::PAGE_SIZE >= 4 * local) {
            per_node = local;
        } else {
            (global, per_node) = (global + early_allocations(image, ram, || 0), 0);
        }
    }
    [low, global, per_node].map(|bytes| bytes.next_multiple_of(Scratch::ALIGN))
}

/// Those as a value for `kho_scratch=`.
pub(crate) fn suggestion(image: &Image, initrd_size: u64, ram: &Ram) -> String {
    let [low, global, per_node] = ample(image, initrd_size, ram).map(|bytes| bytes >> 20);
    format!("{low}M,{global}M,{per_node}M")
}

impl Options {
    /// Each value that Linux would find on a command line for the option `name`.
    pub fn values(cmdline: &str, name: &str) -> impl Iterator<Item = String> {
        let cmdline = as_linux_sees(cmdline);
        let words =
            Word::all(&cmdline).filter(|word| word.is(name) && word.text().len() > name.len());
        Vec::from_iter(words.map(|word| word.value().into())).into_iter()
    }

    /// Whether Linux would take a command line to turn the option `name` on.
    pub fn is_on(cmdline: &str, name: &str) -> bool {
        let cmdline = as_linux_sees(cmdline);
        Word::all(&cmdline).filter(|word| word.is(name)).filter_map(Word::switch).last()
            == Some(true)
    }
}

/// Linux takes two more bytes for spaces. One of them is the second byte of a no-break space.
fn as_linux_sees(cmdline: &str) -> String {
    let bytes = cmdline.bytes().map(|byte| if matches!(byte, 0x0b | 0xa0) { b' ' } else { byte });
    String::from_utf8_lossy(&Vec::from_iter(bytes)).into_owned()
}
