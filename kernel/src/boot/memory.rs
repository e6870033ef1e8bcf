//! Building the page allocator around whatever was handed over.
//!
//! Until a handover has been validated, this writes only to the image and, on a machine so large
//! that the arena does not hold the metadata, to scratch.

use alloc::boxed::Box;

use baton_boot::paging::{Access, TableSource};
use baton_boot::{BootParams, firmware};
use baton_kho::salvage::Loan;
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

/// Switches to the kernel's own page tables, and returns what they map: all RAM below the limit
/// that is returned too. The memory map in `params` is completed on the way.
pub fn map_all(
    params: &mut BootParams,
    upper_half: Option<&[u64; 512]>,
    early: &mut EarlyAllocator,
) -> (SpanSet, u64) {
    // The entry code's tables may be in use at the bottom, and the allocator's metadata wants room.
    let within = layout::arena().split_at(32).1;
    let mut source = || early.alloc(1, 1, within).map(Span::start).ok_or(AllocError::OutOfMemory);
    let first = [Span::BELOW_4G, layout::image()].into_iter().collect();
    // SAFETY: the arena is part of the image, and each of its pages is handed out once.
    let mut mapped =
        unsafe { paging::init(first, upper_half, &mut source) }.expect("the arena holds that");
    let mut limit = map_high(params, &mut mapped, &mut source);
    // SAFETY: it is all mapped, and nothing is written meanwhile.
    let outcome = firmware::complete_e820(params, &unsafe { DirectMap::new(0, &mapped) });
    outcome.unwrap_or_else(|warning| warn!("{warning}"));
    if params.header.setup_data != 0 {
        limit = map_high(params, &mut mapped, &mut source);
    }
    if limit < u64::MAX {
        warn!(
            "ignoring RAM above {}: there is no room for its page tables on a CPU without pages of 1 GiB",
            Size(limit)
        );
    }
    (mapped, limit)
}

/// Maps what lies above 4 GiB, and returns the address at which the tables ran out.
fn map_high(params: &BootParams, mapped: &mut SpanSet, source: TableSource<'_>) -> u64 {
    const STEP_PAGES: u64 = (16 << 30) / PAGE_SIZE;
    let mut missing = params.mapped();
    mapped.iter().chain([Span::BELOW_4G, layout::image()]).for_each(|span| missing.remove(span));
    for mut rest in missing.iter() {
        while !rest.is_empty() {
            let step;
            (step, rest) = rest.split_at(STEP_PAGES - rest.start().number() % STEP_PAGES);
            if paging::with_tables(|tables| tables.map(step.addr(), step, Access::Data, source))
                .is_err()
            {
                return step.addr();
            }
            mapped.add(step);
        }
    }
    u64::MAX
}

/// The running page allocator, and what came in.
pub struct Started {
    pub memory: &'static Memory,
    pub arrived: Arrived,
    /// Keeps what came in as it is, if that was asked for.
    pub loan: Option<Loan>,
}

/// A page allocator in the making.
pub struct Builder<'a> {
    pub boot: &'a mut Boot,
    pub ram: Ram,
    pub early: EarlyAllocator,
    /// What `early` has in use but is freed some day, and has an owner of its own.
    pub kept: SpanSet,
    pub hop: &'a mut HopData,
}

/// All RAM that can be read, and the place where a BIOS loader may have put `setup_data`.
pub fn readable(ram: &Ram) -> SpanSet {
    let mut readable = ram.spans().clone();
    readable.add(CONVENTIONAL_MEMORY);
    layout::guards().into_iter().for_each(|guard| readable.remove(guard));
    readable
}

impl Builder<'_> {
    /// Starts the page allocator around `arrival`, which is only `borrowed` if there is a way back.
    pub fn start(
        mut self,
        physical: &DirectMap<'_>,
        arrival: Result<Option<Arrival>, Refusal>,
        borrowed: bool,
    ) -> Started {
        let scratch = match &arrival {
            Ok(Some(arrival)) => offer_scratch(&arrival.handover().scratch, &mut self.early),
            Err(Refusal { handover: Some(handover), .. }) => {
                offer_scratch(&handover.scratch, &mut self.early)
            }
            // These regions are for after `kho discard`. Until then any page may hold data.
            Err(_) => plan_scratch(self.boot, &self.ram, &self.early),
            Ok(None) => {
                let scratch = plan_scratch(self.boot, &self.ram, &self.early);
                let mut rest = self.ram.spans().clone();
                scratch.regions().iter().for_each(|region| rest.remove(*region));
                rest.iter().for_each(|span| self.early.offer(span));
                scratch
            }
        };
        let mut allocator = self.allocator(&scratch);
        let validated = arrival.and_then(|arrival| {
            arrival.map(|arrival| arrival.validate(physical, &self.ram, &mut allocator)).transpose()
        });
        self.hop.end(Phase::Validate);

        let validated = match validated {
            Ok(validated) => validated,
            Err(refusal) => return self.rescue(allocator, scratch, refusal, &SpanSet::default()),
        };
        // SAFETY: the validation has taken out all that came in.
        let memory = unsafe { self.finish(allocator, scratch) };
        // SAFETY: `memory` has the allocator that validated it, in this very RAM.
        let opened = validated.map(|validated| unsafe {
            let borrowed =
                if borrowed { Incoming::borrow(memory, validated) } else { Err(validated) };
            borrowed.map_or_else(
                |own| (Incoming::new(memory, own), None),
                |(own, loan)| (own, Some(loan)),
            )
        });
        let (incoming, loan) = opened.unzip();
        Started {
            memory,
            arrived: incoming.map_or(Arrived::Nothing, Arrived::Open),
            loan: loan.flatten(),
        }
    }

    /// An allocator in which all is free that the boot has not taken.
    pub fn allocator(&mut self, scratch: &Scratch) -> PageAllocator<'static> {
        let metadata = alloc_metadata(&mut self.ram, scratch, &mut self.early);
        self.boot.metadata_bytes = size_of_val(metadata) as u64;
        self.boot.metadata = Span::covering(metadata.as_ptr() as u64, self.boot.metadata_bytes);
        // The whole arena stays in use, so that free memory does not depend on where the image lies.
        self.early.reserve(layout::arena());
        self.boot.used = self.early.used().clone();
        self.kept.iter().for_each(|span| self.boot.used.remove(span));
        let allocator = PageAllocator::new(&self.ram, scratch, self.early.used(), metadata);
        self.hop.end(Phase::Allocator);
        allocator
    }

    /// # Safety
    /// 1. `allocator` is from [`Self::allocator`] with `scratch`, and has no page free that may hold data.
    pub unsafe fn finish(
        &self,
        allocator: PageAllocator<'static>,
        scratch: Scratch,
    ) -> &'static Memory {
        // SAFETY: RAM is identity-mapped, and the caller vouches for the rest.
        Box::leak(Box::new(unsafe { Memory::new(allocator, self.ram.clone(), scratch, 0) }))
    }

    /// Starts in rescue mode, with no memory but the trusted part of scratch that is not `occupied`.
    pub fn rescue(
        &self,
        mut allocator: PageAllocator<'static>,
        scratch: Scratch,
        refusal: Refusal,
        occupied: &SpanSet,
    ) -> Started {
        let mut usable: SpanSet =
            refusal.handover.iter().flat_map(|own| own.scratch.regions()).copied().collect();
        occupied.iter().for_each(|span| usable.remove(span));
        let mut withheld = self.ram.spans().clone();
        usable.iter().chain(self.early.used().iter()).for_each(|span| withheld.remove(span));
        allocator.take_all(false);
        allocator.take_all(true);
        self.early.used().iter().for_each(|span| usable.remove(span));
        usable.iter().for_each(|span| allocator.free(span));
        // SAFETY: only what is sure to hold nothing is free, and the rest has no other owner.
        unsafe {
            let memory = self.finish(allocator, scratch);
            let withheld = withheld.iter().map(|span| Pages::from_raw(memory, span)).collect();
            Started { memory, arrived: Arrived::Refused(refusal, withheld), loan: None }
        }
    }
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
        initrd: boot.initrd.raw().len() as u64,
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
