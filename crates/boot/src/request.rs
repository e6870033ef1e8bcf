//! What is to be loaded, and whether it can be.
//!
//! Before a load, a kernel moves its data out of scratch, which is slow and takes memory. It should
//! not do that for a successor that could never start. So a [`Request`] can be checked on its own,
//! by working out where each segment of the successor would go.
#![forbid(unsafe_code)]

use alloc::string::String;

use baton_kho::Handover;
use baton_mem::{AllocError, EarlyAllocator, Memory, PAGE_SIZE, Scratch, Size, Span, SpanSet};

use crate::firmware::EfiState;
use crate::image::Image;
use crate::linux;
use crate::paging::Mode;
use crate::params::{BootParams, SetupHeader};

// The segment of parameters has one page each for `boot_params`, `setup_data` and the command line.
// The state of UEFI may follow them. These are the offsets in that segment.
pub(crate) const SETUP_DATA_OFFSET: u64 = PAGE_SIZE;
pub(crate) const CMDLINE_OFFSET: u64 = 2 * PAGE_SIZE;
pub(crate) const EFI_OFFSET: u64 = 3 * PAGE_SIZE;
/// The size of an entry in the list of copies that the jump makes for a staged successor.
pub(crate) const COPY_SIZE: u64 = 32;

/// A kernel to load, with all that the loader has to know about it and about the machine.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// The kernel to load.
    pub image: &'a Image,
    /// The size of the kernel's initrd in bytes, or 0 if it has none.
    pub initrd_size: u64,
    /// The kernel's command line.
    pub cmdline: &'a str,
    /// The parameters from which the successor inherits what the firmware has said, such as the
    /// memory map and the ACPI root pointer. These are usually the running kernel's own.
    pub firmware: &'a BootParams,
    /// The handover to pass on. With one, the successor goes into its scratch regions. Without one,
    /// there is nothing to protect, and the successor may go into any free memory.
    pub handover: Option<&'a Handover>,
    /// The paging mode in which the kernel will be entered.
    pub paging: Mode,
    /// Whether the successor may be staged if scratch is too full. The jump then overwrites what is
    /// in use in scratch.
    pub may_stage: bool,
}

/// Why a kernel cannot be loaded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// The command line is too long. The numbers are its length and the most that the kernel takes.
    #[error("the command line is too long: it has {0} bytes and the kernel takes {1}")]
    CmdlineTooLong(usize, u64),
    /// The CPU uses 5-level paging, which the kernel does not support.
    #[error("it cannot start with 5-level paging on")]
    FiveLevels,
    /// The kernel does not fit in scratch.
    #[error(
        "it is too large for scratch: it needs {needed}, with {largest} in one piece; a cold boot with kho_scratch={suggestion} will do"
    )]
    /// The kernel would not fit in scratch even if scratch were empty.
    ScratchTooSmall {
        /// The memory that the segments and the early allocations of the kernel take together.
        needed: Size,
        /// The size of the largest segment.
        largest: Size,
        /// A value for `kho_scratch=` with which the kernel would fit.
        suggestion: String,
    },
    /// No memory can be cleared for a new scratch region of this size.
    #[error("scratch cannot grow: no {0} in one piece is free or holds only files")]
    NoRoomToGrow(Size),
    /// The command line has a zero byte, where the kernel would stop reading.
    #[error("the command line has a zero byte")]
    CmdlineHasZero,
    /// The successor needs these pages, but the memory map of the request's `firmware` lacks them.
    #[error("the firmware's memory map has no RAM at {0}, which the successor needs")]
    NotInMemoryMap(Span),
    /// The `Outgoing` that the request's handover came from has been dropped.
    #[error("the Outgoing of this handover has been dropped")]
    HandoverDropped,
    /// The kernel's file is not the one that the request's image was parsed from.
    #[error("the kernel's file has another size than the image that room was reserved for")]
    OtherFile,
    /// The initrd is longer than the memory that was reserved for it.
    #[error("the initrd has {size} bytes, and room was reserved for {reserved}")]
    InitrdTooLong {
        /// The size of the initrd.
        size: u64,
        /// The request's `initrd_size`.
        reserved: u64,
    },
    /// A region that was offered for the successor belongs to another [`Memory`].
    #[error("a region for the successor belongs to another Memory")]
    OtherMemory,
    /// Memory could not be allocated.
    #[error(transparent)]
    Alloc(#[from] AllocError),
}

/// How much memory one segment takes, and where that memory may lie. Sizes are in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Placement {
    /// The size of the segment in memory.
    pub size: u64,
    /// How much of the segment is loaded with data. A kernel has room beyond that, for its bss.
    pub data_size: u64,
    /// The segment has to start at a multiple of this.
    pub align: u64,
    /// The segment has to lie inside this range.
    pub within: Span,
}

impl Placement {
    /// The placement of `size` bytes of data that may start at any page `within` a range.
    pub fn data(size: u64, within: Span) -> Self {
        Self { size, data_size: size, align: PAGE_SIZE, within }
    }

    pub fn pages(self) -> u64 {
        self.size.div_ceil(PAGE_SIZE)
    }

    /// The lowest place in `free` that will do, which is the one that the page allocator picks.
    pub fn first_fit(self, free: Span) -> Option<Span> {
        free.overlap(self.within)?.first_fit(self.pages(), self.align.div_ceil(PAGE_SIZE))
    }
}

impl Request<'_> {
    /// The placements of the kernel, the initrd and the parameters, in that order. An absent initrd
    /// gets a page too, so that there are always three segments.
    pub(crate) fn placements(&self) -> [Placement; 3] {
        let kernel = Placement {
            size: self.image.footprint(),
            data_size: self.image.payload_size,
            align: self.image.alignment(),
            within: self.image.load_range(),
        };
        let initrd = Placement::data(self.initrd_size.max(1), self.image.reach());
        let efi = if self.firmware.efi.map_size == 0 { 0 } else { EfiState::ROOM as u64 };
        [kernel, initrd, Placement::data(EFI_OFFSET + efi, self.image.reach())]
    }

    /// Makes the checks of a load that do not depend on free memory, and allocates nothing for the
    /// successor. A kernel calls this first, so that a hopeless load fails before data is moved.
    ///
    /// The result is an upper bound on the pages that the load takes outside scratch. The bound
    /// assumes that by then all of scratch is free except for `pinned`. That is the memory which
    /// stays in use and is never preserved, such as the running kernel's image.
    pub fn check(&self, memory: &Memory, pinned: &SpanSet) -> Result<u64, LoadError> {
        self.check_header()?;
        let placements = self.placements();
        let data: u64 = placements.iter().map(|part| part.data_size.div_ceil(PAGE_SIZE)).sum();
        // The jump needs control pages too: one for the trampoline, a transition table for each
        // level, and the successor's page tables, which are a root, one table for each GiB and a
        // few above those. At worst, the list of copies has an entry for each page of data.
        let mapped = self.firmware.mapped();
        let tables: u64 = mapped.iter().map(|span| (span.bytes() >> 30) + 6).sum();
        let control =
            2 + u64::from(self.paging.levels()) + tables + data.div_ceil(PAGE_SIZE / COPY_SIZE);
        let Some(handover) = self.handover else {
            return Ok(placements.map(Placement::pages).iter().sum::<u64>() + control);
        };
        self.place_in_empty_scratch(memory, &handover.scratch, pinned)?;

        // The successor fits in scratch, but it is staged unless it fits beside what is pinned.
        let mut free = handover.scratch.spans().without(pinned.iter());
        for placement in placements {
            let Some(place) = free.iter().find_map(|span| placement.first_fit(span)) else {
                return Ok(data + control);
            };
            free.remove(place);
        }
        Ok(if free.pages() >= control { 0 } else { data + control })
    }

    /// Checks the command line and the paging mode against what the kernel's header allows.
    pub(crate) fn check_header(&self) -> Result<(), LoadError> {
        let header = &self.image.header;
        let cmdline_limit = u64::from(header.cmdline_size.get()).min(PAGE_SIZE - 1);
        if self.cmdline.len() as u64 > cmdline_limit {
            return Err(LoadError::CmdlineTooLong(self.cmdline.len(), cmdline_limit));
        }
        if self.cmdline.contains('\0') {
            return Err(LoadError::CmdlineHasZero);
        }
        if self.paging.five_levels && header.xloadflags & SetupHeader::XLF_5LEVEL == 0 {
            return Err(LoadError::FiveLevels);
        }
        Ok(())
    }

    /// Finds a place for each segment as if scratch were empty, which it is in effect once the
    /// running kernel has jumped. A staged successor is copied to these places. If there are none,
    /// the successor cannot be loaded at all.
    pub(crate) fn place_in_empty_scratch(
        &self,
        memory: &Memory,
        scratch: &Scratch,
        pinned: &SpanSet,
    ) -> Result<[Span; 3], LoadError> {
        let mut empty = EarlyAllocator::default();
        for region in scratch.regions() {
            empty.offer(*region);
        }
        let placements = self.placements();
        let places = placements
            .map(|part| empty.alloc(part.pages(), part.align.div_ceil(PAGE_SIZE), part.within));
        // Linux needs more scratch than its segments take. A reader can skip how much that is.
        let sizes = linux::size_scratch(self.image, self.initrd_size, memory, scratch, pinned);
        let needed = placements.iter().map(|part| part.size).sum::<u64>() + sizes.early;
        if let [Some(kernel), Some(initrd), Some(params)] = places
            && needed <= scratch.bytes()
        {
            return Ok([kernel, initrd, params]);
        }
        let [low, global, per_node] = sizes.recommended.map(|bytes| bytes >> 20);
        Err(LoadError::ScratchTooSmall {
            needed: Size(needed.next_multiple_of(1 << 20)),
            largest: Size(placements[0].size.max(placements[1].size).next_multiple_of(1 << 20)),
            suggestion: alloc::format!("{low}M,{global}M,{per_node}M"),
        })
    }
}
