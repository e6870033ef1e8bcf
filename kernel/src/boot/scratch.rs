//! Choosing scratch at a cold boot, and finding room for the page allocator's metadata.
//!
//! Both have to work on any machine, so each has a fallback for one that is too small or too large.

use baton_mem::{BootUsage, PAGE_SIZE, PageAllocator, Ram, Scratch, ScratchSize, Size, Span};
use log::warn;

use super::Boot;
use crate::arch::layout;
use crate::heap;

/// Chooses the regions. No page holds data yet, so the early allocator may have all other RAM.
pub fn at_cold_boot(boot: &mut Boot) -> Scratch {
    let scratch = plan(boot);
    for span in boot.ram.spans().clone().without(scratch.spans().iter()).iter() {
        boot.early.offer(span);
    }
    scratch
}

/// Tries the size that was asked for, then the default, and then the least that works.
pub fn plan(boot: &Boot) -> Scratch {
    if boot.options.kho == Some(false) {
        return Scratch::default();
    }
    let usage = BootUsage {
        kernel: layout::image().bytes(),
        initrd: boot.initrd.raw().len() as u64,
        metadata: 8 * PageAllocator::metadata_words(&boot.ram, &Scratch::default()) as u64,
    };
    let plan = |size: ScratchSize| {
        Scratch::plan(size, usage, &boot.ram, &boot.early, &mut |it| warn!("scratch: {it}"))
    };
    if let Some(text) = &boot.options.kho_scratch {
        match text.parse().and_then(plan) {
            Ok(scratch) => return scratch,
            Err(error) => warn!("ignoring kho_scratch={text}: {error}"),
        }
    }
    let tight = |low: u64| ScratchSize::Fixed { low, global: 0, per_node: 0 };
    let least = usage.kernel + usage.metadata;
    for size in [ScratchSize::DEFAULT, tight(least + usage.initrd + (1 << 20)), tight(least)] {
        match plan(size) {
            Ok(scratch) => return scratch,
            Err(error) => warn!("scratch has to be smaller: {error}"),
        }
    }
    warn!("KHO is off, for lack of scratch");
    Scratch::default()
}

/// Takes the metadata from the arena if it fits there, and else from whatever the early allocator
/// has. If nothing holds it, the top of RAM is given up, since less RAM needs less metadata.
///
/// This is the last early allocation, so it also notes in `boot` all that the boot has taken.
pub fn alloc_metadata(boot: &mut Boot, scratch: &Scratch) -> &'static mut [u64] {
    let Boot { ram, early, .. } = boot;
    loop {
        // A memory map with many holes makes a list of zones that is too long for the heap.
        let zones = Some(PageAllocator::heap_bytes(ram, scratch)).filter(|it| *it > heap::SMALL);
        let for_heap = zones.unwrap_or(0) / 8;
        let words = PageAllocator::metadata_words(ram, scratch) + for_heap;
        let pages = (8 * words as u64).div_ceil(PAGE_SIZE);
        if let Some(span) =
            early.alloc(pages, 1, layout::arena()).or_else(|| early.alloc(pages, 1, Span::ALL))
        {
            // The whole arena stays in use, so that free memory does not depend on where the image lies.
            early.reserve(layout::arena());
            (boot.used, boot.metadata) = (early.used().clone(), Some(span));
            boot.metadata_bytes = 8 * words as u64;
            // SAFETY: the pages are mapped, and the early allocator hands each out once.
            let all = unsafe { core::slice::from_raw_parts_mut(span.addr() as *mut u64, words) };
            let (metadata, rest) = all.split_at_mut(words - for_heap);
            heap::add_extra(rest);
            return metadata;
        }
        let mut lower = ram.spans().clone();
        let limit = lower.iter().next_back().map_or(0, |top| top.end_addr() / 2);
        warn!("no room for the page allocator's metadata: ignoring RAM above {}", Size(limit));
        lower.remove(Span::from_addr(limit));
        *ram = Ram::new(lower, ram.pieces());
    }
}
