//! Building the page allocator around whatever was handed over.
//!
//! Until a handover has been validated, this writes only to the image and, on a machine so large
//! that the arena does not hold the metadata, to scratch.

use alloc::boxed::Box;

use baton_boot::BootParams;
use baton_kho::{Arrival, Incoming, Refusal};
use baton_mem::{
    AllocError, BootUsage, DirectMap, EarlyAllocator, Memory, PAGE_SIZE, PageAllocator, Pages, Ram,
    Scratch, ScratchSize, Size, Span, SpanSet,
};
use baton_update::Arrived;
use log::warn;

use crate::arch::{layout, paging};
use crate::boot_info::Boot;
use crate::hop::{HopData, Phase};

/// Where a BIOS loader may have put `setup_data`.
const CONVENTIONAL_MEMORY: Span = Span::covering(PAGE_SIZE, (640 << 10) - PAGE_SIZE).unwrap();

/// Switches to the kernel's own page tables, and returns what they map.
pub fn init_paging(params: &BootParams, early: &mut EarlyAllocator) -> SpanSet {
    let mut mapped = params.mapped();
    mapped.add(layout::image());
    let mut source =
        || early.alloc(1, 1, layout::arena()).map(Span::start).ok_or(AllocError::OutOfMemory);
    // SAFETY: the arena is part of the image, and each of its pages is handed out once.
    unsafe { paging::init(mapped, &mut source) }
        .expect("the arena holds the page tables of any real machine")
}

/// Starts the page allocator, and says what came in.
pub fn init(
    boot: &mut Boot,
    mut ram: Ram,
    mut early: EarlyAllocator,
    hop: &mut HopData,
) -> (&'static Memory, Arrived) {
    let mut readable = ram.spans().clone();
    readable.add(CONVENTIONAL_MEMORY);
    layout::guards().into_iter().for_each(|guard| readable.remove(guard));
    // SAFETY: it is all mapped, and validation copies what it keeps.
    let physical = unsafe { DirectMap::new(0, &readable) };
    hop.end(Phase::EarlyBoot);

    let arrival = Arrival::read(&physical, &ram, boot.params.header.setup_data.get());
    hop.end(Phase::Validate);

    let scratch = match &arrival {
        Ok(Some(arrival)) => offer_scratch(&arrival.handover().scratch, &mut early),
        Err(Refusal { handover: Some(handover), .. }) => {
            offer_scratch(&handover.scratch, &mut early)
        }
        // These regions are for after `kho discard`. Until then any page may hold data.
        Err(_) => plan_scratch(boot, &ram, &early),
        Ok(None) => {
            let scratch = plan_scratch(boot, &ram, &early);
            let mut rest = ram.spans().clone();
            scratch.regions().iter().for_each(|region| rest.remove(*region));
            rest.iter().for_each(|span| early.offer(span));
            scratch
        }
    };
    let metadata = alloc_metadata(&mut ram, &scratch, &mut early);
    boot.metadata_bytes = size_of_val(metadata) as u64;
    // The whole arena stays in use, so that free memory does not depend on where the image lies.
    early.reserve(layout::arena());
    boot.used = early.used().clone();
    let mut allocator = PageAllocator::new(&ram, &scratch, &boot.used, metadata);
    hop.end(Phase::Allocator);

    let validated = arrival.and_then(|arrival| {
        arrival.map(|arrival| arrival.validate(&physical, &ram, &mut allocator)).transpose()
    });
    if let Err(refusal) = &validated {
        allocator.take_all(false);
        if refusal.handover.is_none() {
            allocator.take_all(true);
        }
    }
    hop.end(Phase::Validate);

    // SAFETY: RAM is identity-mapped, and all that is in use or may be has been taken out.
    let memory = Box::leak(Box::new(unsafe { Memory::new(allocator, ram, scratch, 0) }));
    let arrived = match validated {
        Ok(None) => Arrived::Nothing,
        Ok(Some(validated)) => {
            // SAFETY: `memory` has the allocator that validated it, in this very RAM.
            Arrived::Open(unsafe { Incoming::new(memory, validated) })
        }
        Err(refusal) => {
            let mut withheld = memory.ram().spans().clone();
            let trusted = refusal.handover.iter().flat_map(|own| own.scratch.regions()).copied();
            trusted.chain(boot.used.iter()).for_each(|span| withheld.remove(span));
            // SAFETY: these pages were taken above, on behalf of the handover.
            let withheld = withheld.iter().map(|span| unsafe { Pages::from_raw(memory, span) });
            Arrived::Refused(refusal, withheld.collect())
        }
    };
    (memory, arrived)
}

fn offer_scratch(scratch: &Scratch, early: &mut EarlyAllocator) -> Scratch {
    scratch.regions().iter().for_each(|region| early.offer(*region));
    scratch.clone()
}

/// Tries the size that was asked for, then the default, then the least that works.
fn plan_scratch(boot: &Boot, ram: &Ram, early: &EarlyAllocator) -> Scratch {
    if boot.options.kho == Some(false) {
        return Scratch::default();
    }
    let usage = BootUsage {
        kernel: layout::image().bytes(),
        initrd: boot.initrd.0.len() as u64,
        metadata: 8 * PageAllocator::metadata_words(ram, &Scratch::default()) as u64,
    };
    let plan = |size: ScratchSize| {
        Scratch::plan(size, usage, ram, early, &mut |skipped| warn!("scratch: {skipped}"))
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

/// Takes the metadata from the arena if it fits. If nothing holds it, the top of RAM is given up.
fn alloc_metadata(
    ram: &mut Ram,
    scratch: &Scratch,
    early: &mut EarlyAllocator,
) -> &'static mut [u64] {
    loop {
        let words = PageAllocator::metadata_words(ram, scratch);
        let pages = (8 * words as u64).div_ceil(PAGE_SIZE);
        if let Some(span) =
            early.alloc(pages, 1, layout::arena()).or_else(|| early.alloc(pages, 1, Span::ALL))
        {
            // SAFETY: the pages are mapped, and the early allocator hands each out once.
            return unsafe { core::slice::from_raw_parts_mut(span.addr() as *mut u64, words) };
        }
        let mut lower = ram.spans().clone();
        let limit = lower.iter().next_back().map_or(0, |top| top.end_addr() / 2);
        warn!("no room for the page allocator's metadata: ignoring RAM above {}", Size(limit));
        lower.remove(Span::from_addr(limit));
        *ram = Ram::new(lower, ram.pieces());
    }
}
