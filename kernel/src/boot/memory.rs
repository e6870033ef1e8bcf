//! Building the page allocator around whatever was handed over.
//!
//! Until a handover has been validated, this writes only to the image and, on a machine so large
//! that the arena does not hold the metadata, to scratch.

use alloc::boxed::Box;

use baton_kho::{Arrival, Incoming, Refusal, SealState, Validated};
use baton_mem::{
    BootUsage, DirectMap, Memory, PAGE_SIZE, PageAllocator, Pages, Ram, Scratch, ScratchSize, Size,
    Span, SpanSet,
};
use baton_update::{Arrived, Files};
use log::warn;

use super::info::Boot;
use crate::ADDITIONS;
use crate::arch::layout;
use crate::hop::{HopData, Phase};

/// Where a BIOS loader may have put `setup_data`.
const CONVENTIONAL_MEMORY: Span = Span::covering(PAGE_SIZE, (640 << 10) - PAGE_SIZE).unwrap();

/// The running page allocator, and what came in.
pub struct Started {
    pub memory: &'static Memory,
    pub arrived: Arrived,
    /// The participant for the files. It takes them out of what has `arrived` a little later.
    pub files: Files,
}

impl Started {
    pub fn new(memory: &'static Memory, arrived: Arrived) -> Self {
        Self { memory, arrived, files: Files::new(memory) }
    }
}

/// A handover as far as it has been read: sound so far, absent, or refused.
pub type Found = Result<Option<Arrival>, Refusal>;

/// Takes charge of a handover. It gets the memory whose allocator has validated that handover.
pub type Open<'a> = &'a mut dyn FnMut(&'static Memory, Validated) -> Incoming;

/// A page allocator in the making.
pub struct Builder<'a> {
    pub boot: &'a mut Boot,
    pub hop: &'a mut HopData,
    /// All memory in which a handover may lie.
    pub physical: DirectMap<'a>,
}

pub fn start(boot: &mut Boot, hop: &mut HopData) -> Started {
    let mut readable = boot.ram.spans().clone();
    readable.add(CONVENTIONAL_MEMORY);
    for guard in layout::guards() {
        readable.remove(guard);
    }
    // SAFETY: it is all mapped, and validation copies what it keeps.
    let mut builder = Builder { boot, hop, physical: unsafe { DirectMap::new(0, &readable) } };
    let started = ADDITIONS.iter().find_map(|addition| addition.start_memory(&mut builder));
    started.unwrap_or_else(|| builder.start_as_usual())
}

impl Builder<'_> {
    /// Starts the page allocator around the handover that the loader has attached, if there is one.
    pub fn start_as_usual(&mut self) -> Started {
        let found = self.find_handover();
        // SAFETY: `start_around` passes the memory whose allocator has validated the handover.
        self.start_around(found, &mut |memory, validated| unsafe {
            Incoming::new(memory, validated)
        })
    }

    /// Reads that handover, as far as that needs no page allocator.
    pub fn find_handover(&mut self) -> Found {
        let setup_data = self.boot.params.header.setup_data.get();
        let mut found = Arrival::read(&self.physical, &self.boot.ram, setup_data);
        // Only a handover from Linux has no seal.
        if let Ok(Some(arrival)) = &mut found
            && arrival.seal_state() == SealState::Absent
        {
            arrival.allow_for_linux(&self.physical, &self.boot.loaded_spans());
        }
        self.hop.end(Phase::Validate);
        found
    }

    /// Starts the page allocator around what was `found`.
    pub fn start_around(&mut self, found: Found, open: Open<'_>) -> Started {
        let scratch = self.choose_scratch(&found);
        let mut allocator = self.allocator(&scratch);
        let validated = match found {
            Ok(Some(arrival)) => {
                arrival.validate(&self.physical, &self.boot.ram, &mut allocator).map(Some)
            }
            Ok(None) => Ok(None),
            Err(refusal) => Err(refusal),
        };
        self.hop.end(Phase::Validate);
        match validated {
            Ok(validated) => {
                // SAFETY: the validation has taken all that came in out of the allocator.
                let memory = unsafe { self.finish(allocator, scratch) };
                let incoming = validated.map(|validated| open(memory, validated));
                Started::new(memory, incoming.map_or(Arrived::Nothing, Arrived::Open))
            }
            Err(refusal) => self.rescue(allocator, scratch, refusal, &SpanSet::default()),
        }
    }

    /// Chooses the scratch regions, and offers the early allocator what is sure to hold no data.
    fn choose_scratch(&mut self, found: &Found) -> Scratch {
        let inherited = match found {
            Ok(arrival) => arrival.as_ref().map(Arrival::handover),
            Err(refusal) => refusal.handover.as_ref(),
        };
        if let Some(handover) = inherited {
            for region in handover.scratch.regions() {
                self.boot.early.offer(*region);
            }
            return handover.scratch.clone();
        }
        let scratch = plan_scratch(self.boot);
        // After a refusal any page may hold data, and these regions are for after `kho discard`.
        if found.is_ok() {
            let mut rest = self.boot.ram.spans().clone();
            for region in scratch.regions() {
                rest.remove(*region);
            }
            for span in rest.iter() {
                self.boot.early.offer(span);
            }
        }
        scratch
    }

    /// An allocator in which all is free that the boot has not taken.
    pub fn allocator(&mut self, scratch: &Scratch) -> PageAllocator<'static> {
        let boot = &mut *self.boot;
        let metadata = alloc_metadata(boot, scratch);
        boot.metadata_bytes = size_of_val(metadata) as u64;
        boot.metadata = Span::covering(metadata.as_ptr() as u64, boot.metadata_bytes);
        // The whole arena stays in use, so that free memory does not depend on where the image lies.
        boot.early.reserve(layout::arena());
        boot.used = boot.early.used().clone();
        let allocator = PageAllocator::new(&boot.ram, scratch, &boot.used, metadata);
        self.hop.end(Phase::Allocator);
        allocator
    }

    /// # Safety
    /// 1. `allocator` is from [`Self::allocator`] with `scratch`.
    /// 2. It has no page free that may hold data.
    pub unsafe fn finish(
        &self,
        allocator: PageAllocator<'static>,
        scratch: Scratch,
    ) -> &'static Memory {
        // SAFETY: RAM is identity-mapped, and the caller vouches for the rest.
        Box::leak(Box::new(unsafe { Memory::new(allocator, self.boot.ram.clone(), scratch, 0) }))
    }

    /// Starts in rescue mode, with no memory but the trusted part of scratch that is not `occupied`.
    pub fn rescue(
        &self,
        mut allocator: PageAllocator<'static>,
        scratch: Scratch,
        refusal: Refusal,
        occupied: &SpanSet,
    ) -> Started {
        let trusted = refusal.handover.iter().flat_map(|handover| handover.scratch.regions());
        let mut usable: SpanSet = trusted.copied().collect();
        for span in occupied.iter().chain(self.boot.used.iter()) {
            usable.remove(span);
        }
        let mut withheld = self.boot.ram.spans().clone();
        for span in usable.iter().chain(self.boot.used.iter()) {
            withheld.remove(span);
        }
        for is_scratch in [false, true] {
            allocator.take_all(is_scratch);
        }
        for span in usable.iter() {
            allocator.free(span);
        }
        // SAFETY: only what is sure to hold nothing is free, and the rest has no other owner.
        unsafe {
            let memory = self.finish(allocator, scratch);
            let withheld = withheld.iter().map(|span| Pages::from_raw(memory, span)).collect();
            Started::new(memory, Arrived::Refused(refusal, withheld))
        }
    }
}

/// Tries the size that was asked for, then the default, then the least that works.
fn plan_scratch(boot: &Boot) -> Scratch {
    if boot.options.kho == Some(false) {
        return Scratch::default();
    }
    let usage = BootUsage {
        kernel: layout::image().bytes(),
        initrd: boot.initrd.raw().len() as u64,
        metadata: 8 * PageAllocator::metadata_words(&boot.ram, &Scratch::default()) as u64,
    };
    let plan = |size: ScratchSize| {
        Scratch::plan(size, usage, &boot.ram, &boot.early, &mut |skipped| {
            warn!("scratch: {skipped}")
        })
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
fn alloc_metadata(boot: &mut Boot, scratch: &Scratch) -> &'static mut [u64] {
    let Boot { ram, early, .. } = boot;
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
