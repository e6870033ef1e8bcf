//! The kexec loader: it puts a kernel, its initrd and its parameters where they will run.
//!
//! Normally all of it is written to free scratch at load time, and the jump copies nothing. If
//! scratch has no room beside the running kernel, the bytes wait in ordinary memory, and the jump
//! copies them over that kernel. This is called staging.

use alloc::vec::Vec;

use baton_kho::Handover;
use baton_mem::{
    AllocError, FolioSet, Layout, Memory, Mover, Order, PAGE_SIZE, Pages, Pool, Span, SpanSet,
};
use zerocopy::IntoBytes;

use crate::firmware::EfiState;
use crate::image::ENTRY_OFFSET;
use crate::paging::{Access, PageTables};
use crate::params::BootParams;
use crate::request::{CMDLINE_OFFSET, COPY_SIZE, EFI_OFFSET, Need, SETUP_DATA_OFFSET};
pub use crate::request::{LoadError, Request};
use crate::source::{Reader, Source};

const UNREGISTERED_LOADER: u8 = 0xff;

pub(crate) enum Segment {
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
    pub(crate) fn addr(&self) -> u64 {
        match self {
            Self::InPlace(pages) => pages.span().addr(),
            Self::Staged { addr, .. } => *addr,
        }
    }

    fn write(&mut self, mut reader: Reader<'_>) {
        match self {
            Self::InPlace(pages) => reader.read(pages),
            Self::Staged { pieces, .. } => {
                for chunk in pieces.iter_mut().flat_map(FolioSet::chunks_mut) {
                    reader.read(chunk);
                }
            }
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

/// Memory for a successor. Filling it with the files of its request cannot fail.
pub struct Room<'a> {
    pub(crate) request: Request<'a>,
    pub(crate) loaded: Loaded,
}

impl<'a> Room<'a> {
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
        Self::new(memory, request, loaded?)
    }

    pub(crate) fn new(
        memory: &Memory,
        request: Request<'a>,
        loaded: Loaded,
    ) -> Result<Self, LoadError> {
        // The successor's page tables are made from the firmware's map, and the jump runs on them.
        let mapped = request.firmware.mapped();
        let targets = loaded.segments.iter().zip(request.needs());
        let targets = targets.filter_map(|(part, need)| Span::covering(part.addr(), need.room));
        if let Some(span) = loaded.spans().chain(targets).find(|span| !mapped.contains(*span)) {
            return Err(LoadError::NotInMemoryMap(span));
        }
        if request.handover.is_some_and(|handover| handover.is_dropped(memory)) {
            return Err(LoadError::HandoverDropped);
        }
        Ok(Self { request, loaded })
    }

    /// Gives the successor an initrd that already lies where it can stay. The request has none.
    pub fn with_initrd_at(mut self, addr: u64, size: u64) -> Self {
        self.loaded.initrd_in_place = Some((addr, size));
        self
    }

    /// The same, with the state of UEFI that came with the request's `firmware`.
    pub fn try_fill_with(
        mut self,
        file: &dyn Source,
        initrd: &dyn Source,
        efi: &EfiState,
    ) -> Result<Loaded, LoadError> {
        let Request { image, firmware, initrd_size, .. } = self.request;
        if file.size() != image.payload_offset + image.payload_size {
            return Err(LoadError::OtherFile);
        }
        // The room is whole pages.
        if initrd.size() > initrd_size.max(1).next_multiple_of(PAGE_SIZE) {
            return Err(LoadError::InitrdTooLong { size: initrd.size(), reserved: initrd_size });
        }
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
        Ok(self.loaded)
    }
}

/// A successor that is ready to be entered. Dropping it frees its memory.
pub struct Loaded {
    /// The kernel, the initrd and the parameters.
    pub(crate) segments: [Segment; 3],
    pub(crate) initrd_in_place: Option<(u64, u64)>,
    /// The page from which the jump runs, then page tables, the list of copies and spare scratch.
    pub(crate) control: Vec<Pages>,
    pub(crate) tables: PageTables,
    /// The tables in which every address leads to the page from which the jump runs.
    pub(crate) bridge: PageTables,
    /// The one that it was loaded with.
    pub(crate) handover: Option<Handover>,
    /// The first of a linked list of `[next, from, to, bytes]`, or 0.
    pub(crate) copies: u64,
}

impl Loaded {
    pub(crate) fn in_place(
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
        let (trampoline, offset) = (add_page()?, memory.ptr(0) as usize);
        // SAFETY: the pages stay in `control`, which nothing else writes to, and `memory` maps them.
        let (bridge, mut tables) = unsafe {
            (
                PageTables::funnel(request.paging, offset, trampoline, &mut add_page)?,
                PageTables::new(request.paging, offset, &mut add_page)?,
            )
        };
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
        let handover = request.handover.cloned();
        Ok(Self { segments, initrd_in_place: None, control, tables, bridge, handover, copies })
    }

    /// The address of the kernel's 64-bit entry point.
    pub fn entry(&self) -> u64 {
        self.segments[0].addr() + ENTRY_OFFSET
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
