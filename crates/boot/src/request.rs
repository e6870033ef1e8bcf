//! What is to be loaded, and whether it can be.
#![forbid(unsafe_code)]

use alloc::string::String;

use baton_kho::Handover;
use baton_mem::{AllocError, EarlyAllocator, Memory, PAGE_SIZE, Scratch, Size, Span, SpanSet};

use crate::firmware::EfiState;
use crate::image::Image;
use crate::linux;
use crate::paging::Mode;
use crate::params::{BootParams, SetupHeader};

/// The parameters are one page each of `boot_params`, `setup_data` and the command line. The state
/// of UEFI may follow.
pub(crate) const EFI_OFFSET: u64 = 3 * PAGE_SIZE;
pub(crate) const SETUP_DATA_OFFSET: u64 = PAGE_SIZE;
pub(crate) const CMDLINE_OFFSET: u64 = 2 * PAGE_SIZE;
/// The size of an entry in the list of copies.
pub(crate) const COPY_SIZE: u64 = 32;

/// What is to be loaded, and for which machine.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// The kernel.
    pub image: &'a Image,
    /// The size of its initrd, or 0.
    pub initrd_size: u64,
    /// Its command line.
    pub cmdline: &'a str,
    /// The source of the memory map and the ACPI root pointer.
    pub firmware: &'a BootParams,
    /// With a handover everything goes into scratch. Without one it may go anywhere.
    pub handover: Option<&'a Handover>,
    /// The paging mode in which the kernel will be entered.
    pub paging: Mode,
    /// Whether the jump may overwrite what is in use in scratch.
    pub may_stage: bool,
}

/// Why a kernel cannot be loaded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// The command line has more bytes than the kernel takes.
    #[error("the command line is too long: it has {0} bytes and the kernel takes {1}")]
    CmdlineTooLong(usize, u64),
    /// The CPU is in a paging mode that the kernel does not know.
    #[error("it cannot start with 5-level paging on")]
    FiveLevels,
    /// The kernel does not fit in scratch.
    #[error(
        "it is too large for scratch: it needs {needed}, with {largest} in one piece; a cold boot with kho_scratch={suggestion} will do"
    )]
    ScratchTooSmall {
        /// What the kernel, its initrd and its early allocations take together.
        needed: Size,
        /// The largest of its parts.
        largest: Size,
        /// A value for `kho_scratch=`.
        suggestion: String,
    },
    /// No memory can be cleared for a new scratch region of this size.
    #[error("scratch cannot grow: no {0} in one piece is free or holds only files")]
    NoRoomToGrow(Size),
    /// The command line has a zero byte, where the kernel would stop reading.
    #[error("the command line has a zero byte")]
    CmdlineHasZero,
    /// The request's `firmware` does not list these pages.
    #[error("the firmware's memory map has no RAM at {0}, which the successor needs")]
    NotInMemoryMap(Span),
    /// The `Outgoing` that the request's handover came from is gone.
    #[error("the Outgoing of this handover has been dropped")]
    HandoverDropped,
    /// The kernel's file is not the one that the request's image was parsed from.
    #[error("the kernel's file has another size than the image that room was reserved for")]
    OtherFile,
    /// The initrd does not fit in its room.
    #[error("the initrd has {size} bytes, and room was reserved for {reserved}")]
    InitrdTooLong {
        /// Its size.
        size: u64,
        /// The request's `initrd_size`.
        reserved: u64,
    },
    /// Memory is short.
    #[error(transparent)]
    Alloc(#[from] AllocError),
}

/// Where one part may go.
#[derive(Clone, Copy)]
pub(crate) struct Need {
    /// The memory that it occupies.
    pub room: u64,
    /// How much of that comes from a file.
    pub content: u64,
    pub align: u64,
    pub within: Span,
}

impl Request<'_> {
    /// The kernel, the initrd and the parameters. An absent initrd takes a page like any other.
    pub(crate) fn needs(&self) -> [Need; 3] {
        let data = |bytes: u64| Need {
            room: bytes,
            content: bytes,
            align: PAGE_SIZE,
            within: self.image.reach(),
        };
        let kernel = Need {
            room: self.image.footprint(),
            content: self.image.payload_size,
            align: self.image.alignment(),
            within: self.image.home(),
        };
        let efi = if self.firmware.efi.map_size == 0 { 0 } else { EfiState::ROOM as u64 };
        [kernel, data(self.initrd_size.max(1)), data(EFI_OFFSET + efi)]
    }

    /// Makes every check of [`Room::reserve`](crate::loader::Room::reserve) that does not depend on free memory, and returns an
    /// upper bound on the pages that it takes outside scratch. That holds if scratch is free but
    /// for `pinned`, which is memory in use that is never preserved.
    pub fn check(&self, memory: &Memory, pinned: &SpanSet) -> Result<u64, LoadError> {
        self.check_header()?;
        let parts = self.needs().map(|need| need.content.div_ceil(PAGE_SIZE)).iter().sum::<u64>();
        // The bridge, a table for each GiB, a few above those, and a list that may name each staged page.
        let mapped = self.firmware.mapped();
        let tables: u64 = mapped.iter().map(|span| (span.bytes() >> 30) + 6).sum();
        let control =
            2 + u64::from(self.paging.levels()) + tables + parts.div_ceil(PAGE_SIZE / COPY_SIZE);
        let Some(handover) = self.handover else {
            return Ok(self.needs().map(|need| need.room.div_ceil(PAGE_SIZE)).iter().sum::<u64>()
                + control);
        };
        self.plan(memory, &handover.scratch, pinned)?;
        let mut free: SpanSet = handover.scratch.regions().iter().copied().collect();
        for span in pinned.iter() {
            free.remove(span);
        }
        let fits = self.needs().iter().all(|need| {
            let (pages, align) = (need.room.div_ceil(PAGE_SIZE), need.align.div_ceil(PAGE_SIZE));
            let found =
                free.iter().find_map(|span| span.overlap(need.within)?.first_fit(pages, align));
            found.map(|span| free.remove(span)).is_some()
        });
        Ok(if fits && free.pages() >= control { 0 } else { parts + control })
    }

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

    /// Places the parts in scratch as if it were empty.
    pub(crate) fn plan(
        &self,
        memory: &Memory,
        scratch: &Scratch,
        pinned: &SpanSet,
    ) -> Result<[Span; 3], LoadError> {
        let mut empty = EarlyAllocator::default();
        for region in scratch.regions() {
            empty.offer(*region);
        }
        let needs = self.needs();
        let places = needs.map(|need| {
            empty.alloc(need.room.div_ceil(PAGE_SIZE), need.align.div_ceil(PAGE_SIZE), need.within)
        });
        // Linux needs more scratch than its segments take. A reader can skip how much that is.
        let sizes = linux::size_scratch(self.image, self.initrd_size, memory, scratch, pinned);
        let needed = needs.iter().map(|need| need.room).sum::<u64>() + sizes.early;
        if let [Some(kernel), Some(initrd), Some(params)] = places
            && needed <= scratch.bytes()
        {
            return Ok([kernel, initrd, params]);
        }
        let [low, global, per_node] = sizes.recommended.map(|bytes| bytes >> 20);
        Err(LoadError::ScratchTooSmall {
            needed: Size(needed.next_multiple_of(1 << 20)),
            largest: Size(needs[0].room.max(needs[1].room).next_multiple_of(1 << 20)),
            suggestion: alloc::format!("{low}M,{global}M,{per_node}M"),
        })
    }
}
