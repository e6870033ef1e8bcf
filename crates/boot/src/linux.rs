//! What Baton has to know about Linux in order to start it. A reader who is here to learn KHO or
//! the loader can skip this file.
//!
//! A kernel that gets a handover allocates only from scratch until its page allocator runs. Baton
//! allocates little in that time, but Linux allocates an amount that grows with RAM, and panics if
//! scratch runs out. By then the kernel that could have refused the kexec is gone. So this module
//! estimates beforehand what Linux will need. It also reads a command line as Linux will, so that
//! Baton can warn of a missing option.
#![forbid(unsafe_code)]

use alloc::string::String;
use alloc::vec::Vec;

use baton_mem::{Memory, PAGE_SIZE, Ram, Scratch, Span, SpanSet};

use crate::cmdline::{Options, Word};
use crate::image::Image;

const GIB: u64 = 1 << 30;

/// Linux describes each page of RAM with a `struct page` of this size.
const STRUCT_PAGE_BYTES: u64 = 64;
/// Linux allocates those structures for whole sections of this many pages.
const SECTION_PAGES: u64 = 32 << 10;
/// Linux's other early allocations come to at least this much.
const OTHER_EARLY_BYTES: u64 = 8 << 20;
/// If there is RAM above 4 GiB, Linux takes this much low memory for bounce buffers, through which
/// it copies the data of devices that cannot address that RAM.
const BOUNCE_BYTES: u64 = 68 << 20;

/// With huge pages on, Linux keeps this much free in each zone, up to a twentieth of RAM in all.
const WATERMARK_BYTES: u64 = 22 << 20;
/// After its early boot, Linux allocates this much on any machine. The figure includes a margin.
const LATER_BYTES: u64 = 24 << 20;
/// On top of that, it allocates this much for each GiB of RAM.
const LATER_BYTES_PER_GIB: u64 = 4 << 20;

impl Image {
    /// Whether the kernel is Linux. Linux is known by the compressed payload that its header
    /// describes, which other kernels do not have.
    pub fn is_linux(&self) -> bool {
        self.manifest().is_none() && self.header.payload_length != 0
    }

    /// The first two numbers of the kernel's release, such as `(7, 3)`. `None` unless it is Linux.
    pub fn linux_version(&self) -> Option<(u32, u32)> {
        let release = self.release();
        let mut numbers = release.strip_prefix("Linux ")?.split(['.', '-', '+']).map(str::parse);
        numbers.next()?.ok().zip(numbers.next()?.ok()).filter(|_| self.is_linux())
    }

    /// How many bytes have to be free outside scratch for the kernel to start. Once its page
    /// allocator runs, Linux uses scratch only for movable data, and panics if it finds no other
    /// memory for the rest. For any other kernel the answer is 0.
    pub fn needs_outside_scratch(&self, ram: &Ram) -> u64 {
        if !self.is_linux() {
            return 0;
        }
        let bytes = ram.spans().pages() * PAGE_SIZE;
        // Linux has a zone for the first 16 MiB, one for each node, and one more where a node
        // crosses 4 GiB.
        let zones = 1 + ram.nodes().len() as u64 + u64::from(is_above_4g(ram));
        let watermarks = (zones * WATERMARK_BYTES).min(bytes / 20);
        let later = LATER_BYTES + bytes.div_ceil(GIB) * LATER_BYTES_PER_GIB;
        (watermarks + later).next_multiple_of(1 << 20)
    }
}

/// How much scratch a kernel needs, in bytes.
pub(crate) struct ScratchSizes {
    /// What the kernel allocates from scratch before it has a page allocator.
    pub early: u64,
    /// Sizes for the low region, the global region and the region of each node, with which the
    /// kernel has room to spare.
    pub recommended: [u64; 3],
}

/// Works out how much scratch `image` needs. A kernel other than Linux needs room only for itself
/// and its initrd. `pinned` is the memory that is in use but never preserved.
pub(crate) fn size_scratch(
    image: &Image,
    initrd_size: u64,
    memory: &Memory,
    scratch: &Scratch,
    pinned: &SpanSet,
) -> ScratchSizes {
    let ram = memory.ram();
    let mut low = image.footprint() + image.alignment() + initrd_size + Scratch::ALIGN;
    let (mut early, mut global, mut per_node) = (0, Scratch::ALIGN, Scratch::ALIGN);
    if image.is_linux() {
        let metadata = page_metadata(ram.spans().pages());
        let extends_scratch = image.linux_version() >= Some((7, 3));
        let added = if extends_scratch { added_to_scratch(memory, scratch, pinned) } else { 0 };
        early = metadata.saturating_sub(added) + OTHER_EARLY_BYTES;

        // Linux decompresses itself to a second, random place. That may cut the low region in the
        // middle, and then the bounce buffers have to fit into one half.
        let bounce = if is_above_4g(ram) { 2 * BOUNCE_BYTES } else { 0 };
        low += image.footprint() + OTHER_EARLY_BYTES + bounce;
        global += OTHER_EARLY_BYTES;

        // The metadata of a node's pages should lie on that node. But all nodes get regions of one
        // size, and if that is more than a quarter of some node, the global region holds it all.
        let nodes = ram.nodes().iter().map(|node| ram.pages_on(*node));
        per_node = page_metadata(nodes.clone().max().unwrap_or(0)) + OTHER_EARLY_BYTES;
        if nodes.filter(|pages| *pages > 0).any(|pages| pages * PAGE_SIZE < 4 * per_node) {
            (global, per_node) = (global + metadata + OTHER_EARLY_BYTES, 0);
        }
    }
    let recommended = [low, global, per_node].map(|bytes| bytes.next_multiple_of(Scratch::ALIGN));
    ScratchSizes { early, recommended }
}

fn is_above_4g(ram: &Ram) -> bool {
    ram.spans().iter().any(|span| span.end_addr() > 4 * GIB)
}

/// The bytes that Linux allocates to describe `pages` pages.
fn page_metadata(pages: u64) -> u64 {
    pages.next_multiple_of(SECTION_PAGES) * STRUCT_PAGE_BYTES
}

/// From 7.3 on, Linux extends its scratch by each aligned GiB that holds nothing preserved. This
/// function returns how many bytes Linux is sure to gain in that way. It counts a GiB only if each
/// page of it is free, scratch or `pinned`.
fn added_to_scratch(memory: &Memory, scratch: &Scratch, pinned: &SpanSet) -> u64 {
    let mut added = memory.ram().spans().clone().without(scratch.spans().iter());
    let maybe_preserved = added.clone().without(pinned.iter());
    for span in maybe_preserved.iter() {
        let numbers = span.addr() / GIB..span.end_addr().div_ceil(GIB);
        for gib in numbers.filter_map(|number| Span::exact(number * GIB, GIB)) {
            if span.overlap(gib).is_some_and(|part| memory.free_pages_in(part) != part.pages()) {
                added.remove(gib);
            }
        }
    }
    added.pages() * PAGE_SIZE
}

impl Options {
    /// Each value that Linux would find in `cmdline` for the option `name`.
    pub fn values(cmdline: &str, name: &str) -> impl Iterator<Item = String> {
        let cmdline = as_linux_sees(cmdline);
        let words =
            Word::all(&cmdline).filter(|word| word.is(name) && word.text().len() > name.len());
        Vec::from_iter(words.map(|word| word.value().into())).into_iter()
    }

    /// Whether Linux would take `cmdline` to turn the option `name` on. The last valid value wins.
    pub fn is_on(cmdline: &str, name: &str) -> bool {
        let cmdline = as_linux_sees(cmdline);
        let switches = Word::all(&cmdline).filter(|word| word.is(name)).filter_map(Word::switch);
        switches.last() == Some(true)
    }
}

/// Replaces the two bytes that Linux takes for whitespace and Rust does not. They are the vertical
/// tab and 0xa0, which in UTF-8 is the second byte of a no-break space.
fn as_linux_sees(cmdline: &str) -> String {
    let bytes = cmdline.bytes().map(|byte| if matches!(byte, 0x0b | 0xa0) { b' ' } else { byte });
    String::from_utf8_lossy(&Vec::from_iter(bytes)).into_owned()
}
