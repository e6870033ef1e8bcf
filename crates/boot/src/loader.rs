//! The kexec loader: it puts a kernel, its initrd and its parameters where they will run.
//!
//! Normally all of it is written to free scratch at load time, and the jump copies nothing. If
//! scratch has no room beside the running kernel, the bytes wait in ordinary memory, and the jump
//! copies them over that kernel. This is called staging.

use alloc::string::String;
use alloc::vec::Vec;

use baton_kho::Handover;
use baton_mem::{
    AllocError, EarlyAllocator, FolioSet, Layout, Memory, Mover, Order, PAGE_SIZE, Pages, Pool,
    Scratch, Size, Span, SpanSet,
};
use zerocopy::IntoBytes;

use crate::firmware::EfiState;
use crate::fit;
use crate::image::{ENTRY_OFFSET, Image};
use crate::paging::{Access, Mode, PageTables};
use crate::params::{BootParams, SetupHeader};
use crate::source::{Reader, Source};

/// The parameters are one page each of `boot_params`, `setup_data` and the command line. The state
/// of UEFI may follow.
const EFI_OFFSET: u64 = 3 * PAGE_SIZE;
const SETUP_DATA_OFFSET: u64 = PAGE_SIZE;
const CMDLINE_OFFSET: u64 = 2 * PAGE_SIZE;
/// The size of an entry in the list of copies.
const COPY_SIZE: u64 = 32;
const UNREGISTERED_LOADER: u8 = 0xff;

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
        "it is too large for scratch: it needs {needed}, with {largest} in one piece; --grow makes room, or a cold boot with kho_scratch={suggestion} will do"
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
    /// Memory is short.
    #[error(transparent)]
    Alloc(#[from] AllocError),
}

/// Where one part may go.
#[derive(Clone, Copy)]
struct Need {
    /// The memory that it occupies.
    room: u64,
    /// How much of that comes from a file.
    content: u64,
    align: u64,
    within: Span,
}

impl Request<'_> {
    /// The kernel, the initrd and the parameters. An absent initrd takes a page like any other.
    fn needs(&self) -> [Need; 3] {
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

    /// Makes every check of [`Room::reserve`] that does not depend on free memory, and returns an
    /// upper bound on the pages that it takes outside scratch. That holds if scratch is free but
    /// for `pinned`, which is memory in use that is never preserved.
    pub fn check(&self, memory: &Memory, pinned: &SpanSet) -> Result<u64, LoadError> {
        self.check_header()?;
        let parts = self.needs().map(|need| need.content.div_ceil(PAGE_SIZE)).iter().sum::<u64>();
        // A table for each GiB, a few above those, and a list that may name each staged page.
        let mapped = self.firmware.mapped();
        let tables: u64 = mapped.iter().map(|span| (span.bytes() >> 30) + 6).sum();
        let control = 2 + tables + parts.div_ceil(PAGE_SIZE / COPY_SIZE);
        let Some(handover) = self.handover else {
            return Ok(self.needs().map(|need| need.room.div_ceil(PAGE_SIZE)).iter().sum::<u64>()
                + control);
        };
        self.plan(memory, &handover.scratch, pinned)?;
        let mut free: SpanSet = handover.scratch.regions().iter().copied().collect();
        pinned.iter().for_each(|span| free.remove(span));
        let fits = self.needs().iter().all(|need| {
            let (pages, align) = (need.room.div_ceil(PAGE_SIZE), need.align.div_ceil(PAGE_SIZE));
            let found =
                free.iter().find_map(|span| span.overlap(need.within)?.first_fit(pages, align));
            found.map(|span| free.remove(span)).is_some()
        });
        Ok(if fits && free.pages() >= control { 0 } else { parts + control })
    }

    fn check_header(&self) -> Result<(), LoadError> {
        let header = &self.image.header;
        let cmdline_limit = u64::from(header.cmdline_size.get()).min(PAGE_SIZE - 1);
        if self.cmdline.len() as u64 > cmdline_limit {
            return Err(LoadError::CmdlineTooLong(self.cmdline.len(), cmdline_limit));
        }
        if self.paging.five_levels && header.xloadflags & SetupHeader::XLF_5LEVEL == 0 {
            return Err(LoadError::FiveLevels);
        }
        Ok(())
    }

    /// Places the parts in scratch as if it were empty.
    fn plan(
        &self,
        memory: &Memory,
        scratch: &Scratch,
        pinned: &SpanSet,
    ) -> Result<[Span; 3], LoadError> {
        let mut empty = EarlyAllocator::default();
        scratch.regions().iter().for_each(|region| empty.offer(*region));
        let needs = self.needs();
        let places = needs.map(|need| {
            empty.alloc(need.room.div_ceil(PAGE_SIZE), need.align.div_ceil(PAGE_SIZE), need.within)
        });
        let needed = needs.iter().map(|need| need.room).sum::<u64>()
            + fit::early_allocations(self.image, memory.ram(), || {
                fit::spare_bytes(memory, scratch, pinned)
            });
        match places {
            [Some(kernel), Some(initrd), Some(params)] if needed <= scratch.bytes() => {
                Ok([kernel, initrd, params])
            }
            _ => Err(LoadError::ScratchTooSmall {
                needed: Size(needed.next_multiple_of(1 << 20)),
                largest: Size(needs[0].room.max(needs[1].room).next_multiple_of(1 << 20)),
                suggestion: fit::suggestion(self.image, self.initrd_size, memory.ram()),
            }),
        }
    }
}

enum Segment {
    InPlace(Pages),
    Staged { addr: u64, pieces: Vec<FolioSet> },
}

impl Segment {
    fn staged(memory: &'static Memory, addr: u64, bytes: u64) -> Result<Self, AllocError> {
        let (mut pieces, mut pages) = (Vec::new(), bytes.div_ceil(PAGE_SIZE));
        while pages > 0 {
            let piece = memory.alloc_set(pages, Layout::Dense, Pool::Unmovable, None)?;
            pages -= piece.set().pages();
            pieces.try_reserve(1)?;
            pieces.push(piece);
        }
        Ok(Self::Staged { addr, pieces })
    }

    /// Where the kernel will find it.
    fn addr(&self) -> u64 {
        match self {
            Self::InPlace(pages) => pages.span().addr(),
            Self::Staged { addr, .. } => *addr,
        }
    }

    fn write(&mut self, mut reader: Reader<'_>) {
        match self {
            Self::InPlace(pages) => reader.read(pages),
            Self::Staged { pieces, .. } => pieces
                .iter_mut()
                .flat_map(FolioSet::chunks_mut)
                .for_each(|chunk| reader.read(chunk)),
        }
    }

    /// What the jump has to copy: from where, and to which address.
    fn copies(&self) -> impl Iterator<Item = (Span, u64)> + '_ {
        let pieces = if let Self::Staged { pieces, .. } = self { &pieces[..] } else { &[] };
        pieces.iter().flat_map(|piece| piece.set().spans()).scan(self.addr(), |next, span| {
            *next += span.bytes();
            Some((span, *next - span.bytes()))
        })
    }
}

/// Memory for a successor. Filling it cannot fail.
pub struct Room<'a> {
    request: Request<'a>,
    loaded: Loaded,
}

impl<'a> Room<'a> {
    /// Allocates all that `request` needs. `mover` owns the movable data that may be in the way.
    pub fn reserve(
        memory: &'static Memory,
        request: Request<'a>,
        mover: &mut dyn Mover,
    ) -> Result<Self, LoadError> {
        Self::reserve_beside(memory, request, &SpanSet::default(), mover)
    }

    /// The same for a kernel that knows what is `pinned`. See [`Request::check`].
    pub fn reserve_beside(
        memory: &'static Memory,
        request: Request<'a>,
        pinned: &SpanSet,
        mover: &mut dyn Mover,
    ) -> Result<Self, LoadError> {
        request.check_header()?;
        let loaded = if let Some(handover) = request.handover {
            let places = request.plan(memory, &handover.scratch, pinned)?;
            match Loaded::in_place(memory, &request, &mut |need| {
                memory.alloc_scratch(need.room, need.align, need.within, mover)
            }) {
                Err(AllocError::ScratchFull) if request.may_stage => {
                    Loaded::staged(memory, &request, places)
                }
                loaded => loaded,
            }
        } else {
            Loaded::in_place(memory, &request, &mut |need| {
                memory.alloc_pages(need.room, need.align, need.within)
            })
        };
        Ok(Self { request, loaded: loaded? })
    }

    /// Takes all that `request` needs from `regions`, which scratch has grown by. The rest of them
    /// is held for as long as the kernel is loaded.
    pub fn reserve_in(
        memory: &'static Memory,
        request: Request<'a>,
        mut regions: Vec<Pages>,
    ) -> Result<Self, LoadError> {
        request.check_header()?;
        let mut loaded = Loaded::in_place(memory, &request, &mut |need| {
            let (pages, align) = (need.room.div_ceil(PAGE_SIZE), need.align.div_ceil(PAGE_SIZE));
            let place = |own: &Pages| own.span().overlap(need.within)?.first_fit(pages, align);
            let found = regions.iter().enumerate().find_map(|(at, own)| Some((at, place(own)?)));
            let (at, place) = found.ok_or(AllocError::ScratchFull)?;
            let skipped = (place.addr() - regions[at].span().addr()) / PAGE_SIZE;
            let (before, rest) = regions.remove(at).split_at(skipped);
            let (taken, after) = rest.split_at(pages);
            regions.insert(at, after);
            regions.extend(Some(before).filter(|_| skipped > 0));
            Ok(taken)
        })?;
        loaded.control.append(&mut regions);
        Ok(Self { request, loaded })
    }

    /// Writes the kernel from its `file`, the initrd and the parameters.
    pub fn fill(self, file: &dyn Source, initrd: &dyn Source) -> Loaded {
        self.fill_with(file, initrd, &EfiState::default())
    }

    /// Gives the successor an initrd that already lies where it can stay. The request has none.
    pub fn with_initrd_at(mut self, addr: u64, size: u64) -> Self {
        self.loaded.initrd_in_place = Some((addr, size));
        self
    }

    /// The same as [`Self::fill`], with the state of UEFI that came with the request's `firmware`.
    pub fn fill_with(mut self, file: &dyn Source, initrd: &dyn Source, efi: &EfiState) -> Loaded {
        let Request { image, firmware, .. } = self.request;
        let [kernel, ramdisk, parameters] = &mut self.loaded.segments;
        kernel.write(Reader::new(file, image.payload_offset));
        ramdisk.write(Reader::new(initrd, 0));

        let mut params = BootParams::default();
        params.header = image.header;
        params.header.type_of_loader = UNREGISTERED_LOADER;
        params.acpi_rsdp_addr = firmware.acpi_rsdp_addr;
        (params.screen_info, params.efi, params.secure_boot) =
            (firmware.screen_info, firmware.efi, firmware.secure_boot);
        params.set_e820(firmware.e820());
        params.set_cmdline_addr(parameters.addr() + CMDLINE_OFFSET);
        let copied = (if initrd.size() > 0 { ramdisk.addr() } else { 0 }, initrd.size());
        let (addr, size) = self.loaded.initrd_in_place.unwrap_or(copied);
        params.set_initrd(addr, size);
        let setup_data = parameters.addr() + SETUP_DATA_OFFSET;
        params.header.setup_data = self.request.handover.map_or(0, |_| setup_data).into();
        let efi = efi.pass_on(&mut params, parameters.addr() + EFI_OFFSET);

        let mut bytes = params.as_bytes().to_vec();
        bytes.extend(
            self.request
                .handover
                .into_iter()
                .flat_map(|handover| handover.to_setup_data(setup_data)),
        );
        bytes.resize(CMDLINE_OFFSET as usize, 0);
        bytes.extend(self.request.cmdline.bytes());
        bytes.resize(EFI_OFFSET as usize, 0);
        bytes.extend(efi);
        parameters.write(Reader::new(&&bytes[..], 0));
        self.loaded
    }
}

/// A successor that is ready to be entered. Dropping it frees its memory.
pub struct Loaded {
    /// The kernel, the initrd and the parameters.
    segments: [Segment; 3],
    initrd_in_place: Option<(u64, u64)>,
    /// The page from which the jump runs, then page tables, the list of copies and spare scratch.
    pub(crate) control: Vec<Pages>,
    pub(crate) tables: PageTables,
    /// The first of a linked list of `[next, from, to, bytes]`, or 0.
    pub(crate) copies: u64,
}

impl Loaded {
    fn in_place(
        memory: &'static Memory,
        request: &Request<'_>,
        alloc: &mut dyn FnMut(Need) -> Result<Pages, AllocError>,
    ) -> Result<Self, AllocError> {
        let [kernel, initrd, params] = request.needs();
        let segments = [alloc(kernel)?, alloc(initrd)?, alloc(params)?].map(Segment::InPlace);
        Self::new(memory, request, segments, &mut || {
            alloc(Need { room: PAGE_SIZE, content: 0, align: PAGE_SIZE, within: Span::ALL })
        })
    }

    fn staged(
        memory: &'static Memory,
        request: &Request<'_>,
        places: [Span; 3],
    ) -> Result<Self, AllocError> {
        let stage = |index: usize| {
            Segment::staged(memory, places[index].addr(), request.needs()[index].content)
        };
        Self::new(memory, request, [stage(0)?, stage(1)?, stage(2)?], &mut || {
            memory.alloc_folio(Order::PAGE).map(Pages::from)
        })
    }

    fn new(
        memory: &'static Memory,
        request: &Request<'_>,
        segments: [Segment; 3],
        alloc_page: &mut dyn FnMut() -> Result<Pages, AllocError>,
    ) -> Result<Self, AllocError> {
        let mut control = Vec::new();
        let mut add_page = || {
            control.try_reserve(1)?;
            control.push(alloc_page()?);
            Ok(control[control.len() - 1].span().start())
        };
        add_page()?;
        // SAFETY: the pages stay in `control`, which nothing else writes to, and `memory` maps them.
        let mut tables =
            unsafe { PageTables::new(request.paging, memory.ptr(0) as usize, &mut add_page) }?;
        for span in request.firmware.mapped().iter() {
            tables.map(span.addr(), span, Access::Boot, &mut add_page)?;
        }

        let (mut copies, mut slot) = (0, 0);
        for (from, to) in segments.iter().flat_map(Segment::copies) {
            let entry = [copies, from.addr(), to, from.bytes()];
            if slot % PAGE_SIZE == 0 {
                slot = add_page()?.addr();
            }
            // SAFETY: `slot` lies in a control page that holds nothing but earlier entries.
            unsafe { memory.ptr(slot).cast::<[u64; 4]>().write(entry) };
            (copies, slot) = (slot, slot + COPY_SIZE);
        }
        Ok(Self { segments, initrd_in_place: None, control, tables, copies })
    }

    /// The address of the kernel's 64-bit entry point.
    pub fn entry(&self) -> u64 {
        self.segments[0].addr() + ENTRY_OFFSET
    }

    /// The address of its initrd.
    pub fn initrd(&self) -> u64 {
        self.initrd_in_place.map_or(self.segments[1].addr(), |(addr, _)| addr)
    }

    /// The address of its `boot_params`.
    pub fn boot_params(&self) -> u64 {
        self.segments[2].addr()
    }

    /// The memory that it holds until the jump.
    pub fn spans(&self) -> impl Iterator<Item = Span> + '_ {
        let in_place = self.segments.iter().filter_map(|segment| match segment {
            Segment::InPlace(pages) => Some(pages),
            Segment::Staged { .. } => None,
        });
        let staged = self.segments.iter().flat_map(Segment::copies).map(|(from, _)| from);
        in_place.chain(&self.control).map(Pages::span).chain(staged)
    }

    /// Whether the jump has to copy it into place.
    pub fn is_staged(&self) -> bool {
        self.copies != 0
    }

    /// The page tables that it will start with.
    ///
    /// # Safety
    /// 1. Changes keep to the terms of [`PageTables::new`].
    /// 2. They remove no mapping, and the tables are not replaced.
    pub unsafe fn tables_mut(&mut self) -> &mut PageTables {
        &mut self.tables
    }
}

impl Drop for Loaded {
    fn drop(&mut self) {
        // Otherwise a tool that searches RAM would find a boot that will never happen.
        self.segments[2].write(Reader::new(&&[][..], 0));
    }
}
