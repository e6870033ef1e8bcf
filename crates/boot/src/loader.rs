//! The kexec loader, which puts the next kernel into memory while the present one still runs.
//!
//! The next kernel, the *successor*, has three segments: its image, its initrd and its parameters.
//! None of them may overwrite memory that is handed over. So they go into *scratch*, the regions in
//! which nothing is ever preserved. A load has three steps, and only the last cannot be undone:
//!
//! 1. [`Room::reserve_beside`] allocates all the memory that a [`Request`] needs.
//! 2. [`Room::try_fill_with`] writes the segments, and returns a [`Loaded`].
//! 3. [`Loaded::jump`] enters the successor.
//!
//! Normally the segments are written straight to free scratch, so the jump has nothing to copy. But
//! the running kernel may lie in scratch too, and leave too little room. Then the segments are
//! *staged*: they wait in ordinary memory, and the jump copies them over the running kernel.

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
use crate::request::{CMDLINE_OFFSET, COPY_SIZE, EFI_OFFSET, Placement, SETUP_DATA_OFFSET};
pub use crate::request::{LoadError, Request};
use crate::source::{Reader, Source};

/// The value of `type_of_loader` for a loader to which Linux has assigned no number.
const UNREGISTERED_LOADER: u8 = 0xff;

/// One contiguous part of the successor: its kernel, its initrd or its parameters.
pub(crate) struct Segment {
    /// Where the successor will find the segment.
    pub place: Span,
    /// The pages at `place`. `None` if the segment is staged.
    pages: Option<Pages>,
    /// The scattered pages in which a staged segment waits for the jump. Empty for any other.
    staged: Vec<FolioSet>,
}

impl Segment {
    fn in_place(pages: Pages) -> Self {
        Self { place: pages.span(), pages: Some(pages), staged: Vec::new() }
    }

    /// Allocates ordinary memory for `bytes` bytes, which the jump will copy to `place`.
    fn stage(memory: &'static Memory, place: Span, bytes: u64) -> Result<Self, AllocError> {
        let (mut staged, mut missing) = (Vec::new(), bytes.div_ceil(PAGE_SIZE));
        while missing > 0 {
            let piece = memory.alloc_set(missing, Layout::Dense, Pool::Unmovable, None)?;
            missing -= piece.set().pages();
            staged.try_reserve(1)?;
            staged.push(piece);
        }
        Ok(Self { place, pages: None, staged })
    }

    /// Fills the segment from `reader`, and with zeros once the reader has ended.
    fn write(&mut self, mut reader: Reader<'_>) {
        let staged = self.staged.iter_mut().flat_map(FolioSet::chunks_mut);
        for chunk in self.pages.as_deref_mut().into_iter().chain(staged) {
            reader.read(chunk);
        }
    }

    /// The staged pages, in the order of their content.
    fn staged_spans(&self) -> impl Iterator<Item = Span> + '_ {
        self.staged.iter().flat_map(|piece| piece.set().spans())
    }
}

/// The memory for a successor, allocated but not yet written. Filling it fails only if the files
/// are not those that the request describes.
pub struct Room<'a> {
    pub(crate) request: Request<'a>,
    pub(crate) loaded: Loaded,
}

impl<'a> Room<'a> {
    /// Allocates all the memory that `request` needs.
    ///
    /// `pinned` is the memory that stays in use and is never preserved, as for [`Request::check`].
    /// If movable data is in the way in scratch, `mover` is asked to move it out.
    pub fn reserve_beside(
        memory: &'static Memory,
        request: Request<'a>,
        pinned: &SpanSet,
        mover: &mut dyn Mover,
    ) -> Result<Self, LoadError> {
        request.check_header()?;
        let Some(handover) = request.handover else {
            let mut alloc =
                |part: Placement| memory.alloc_pages(part.size, part.align, part.within);
            return Self::new(request, Loaded::in_place(&request, &mut alloc)?);
        };
        let places = request.place_in_empty_scratch(memory, &handover.scratch, pinned)?;
        let mut alloc =
            |part: Placement| memory.alloc_scratch(part.size, part.align, part.within, mover);
        let loaded = match Loaded::in_place(&request, &mut alloc) {
            Err(AllocError::ScratchFull) if request.may_stage => {
                Loaded::staged(memory, &request, places)
            }
            loaded => loaded,
        };
        Self::new(request, loaded?)
    }

    /// Checks that the jump into `loaded` can work.
    pub(crate) fn new(request: Request<'a>, loaded: Loaded) -> Result<Self, LoadError> {
        // The jump runs on the successor's page tables, which map only what the firmware lists.
        let mapped = request.firmware.mapped();
        let places = loaded.segments.iter().map(|segment| segment.place);
        if let Some(span) = loaded.spans().chain(places).find(|span| !mapped.contains(*span)) {
            return Err(LoadError::NotInMemoryMap(span));
        }
        if loaded.is_handover_dropped() {
            return Err(LoadError::HandoverDropped);
        }
        Ok(Self { request, loaded })
    }

    /// Gives the successor an initrd that is in memory already, which saves copying it. The request
    /// should then have an `initrd_size` of 0. The loader does not own that memory, so the caller
    /// has to leave it as it is until the jump.
    pub fn with_initrd_at(mut self, addr: u64, size: u64) -> Self {
        self.loaded.initrd_in_place = Some((addr, size));
        self
    }

    /// Writes the three segments: the kernel from its `file`, the `initrd`, and the parameters.
    /// `efi` is the state of UEFI that came with the request's `firmware`.
    pub fn try_fill_with(
        mut self,
        file: &dyn Source,
        initrd: &dyn Source,
        efi: &EfiState,
    ) -> Result<Loaded, LoadError> {
        let Request { image, initrd_size, cmdline, firmware, handover, .. } = self.request;
        if file.size() != image.payload_offset + image.payload_size {
            return Err(LoadError::OtherFile);
        }
        // The initrd's segment consists of whole pages, so it may hold more than was asked for.
        if initrd.size() > initrd_size.max(1).next_multiple_of(PAGE_SIZE) {
            return Err(LoadError::InitrdTooLong { size: initrd.size(), reserved: initrd_size });
        }
        let [kernel, ramdisk, parameters] = &mut self.loaded.segments;
        kernel.write(Reader::new(file, image.payload_offset));
        ramdisk.write(Reader::new(initrd, 0));

        // `boot_params` start from the image's own header and from what the firmware has said.
        let base = parameters.place.addr();
        let mut params = BootParams::default();
        params.header = image.header;
        params.header.type_of_loader = UNREGISTERED_LOADER;
        params.acpi_rsdp_addr = firmware.acpi_rsdp_addr;
        (params.screen_info, params.efi, params.secure_boot) =
            (firmware.screen_info, firmware.efi, firmware.secure_boot);
        params.set_e820(firmware.e820());
        params.set_cmdline_addr(base + CMDLINE_OFFSET);
        let copied = (if initrd.size() > 0 { ramdisk.place.addr() } else { 0 }, initrd.size());
        let (addr, size) = self.loaded.initrd_in_place.unwrap_or(copied);
        params.set_initrd(addr, size);
        // The successor finds the handover as an entry of the list `setup_data`.
        let setup_data = handover.map(|handover| handover.to_setup_data(base + SETUP_DATA_OFFSET));
        params.header.setup_data = handover.map_or(0, |_| base + SETUP_DATA_OFFSET).into();
        let efi = efi.pass_on(&mut params, base + EFI_OFFSET);

        let mut bytes = params.as_bytes().to_vec();
        bytes.extend(setup_data.unwrap_or_default());
        bytes.resize(CMDLINE_OFFSET as usize, 0);
        bytes.extend(cmdline.bytes());
        bytes.resize(EFI_OFFSET as usize, 0);
        bytes.extend(efi);
        parameters.write(Reader::new(&&bytes[..], 0));
        Ok(self.loaded)
    }
}

/// A successor that is in memory and ready to be entered. Dropping it frees that memory.
pub struct Loaded {
    /// The kernel, the initrd and the parameters.
    pub(crate) segments: [Segment; 3],
    /// The address and the size of an initrd that was in memory already, and so was not copied.
    pub(crate) initrd_in_place: Option<(u64, u64)>,
    /// The control pages, which the jump itself needs. The first is for the trampoline, the code
    /// that makes the jump. The others hold page tables and the list of copies. If scratch has
    /// grown for this successor, the unused part of the new regions is held here too.
    pub(crate) control: Vec<Pages>,
    /// The page tables that the successor starts with. They map memory at its physical address.
    pub(crate) tables: PageTables,
    /// The tables through which the trampoline gets to `tables`. `jump.rs` explains why it needs
    /// them.
    pub(crate) transition: PageTables,
    /// The handover that the parameters point to, if there is one.
    pub(crate) handover: Option<Handover>,
    /// The address of the first entry in the list of copies, or 0 if nothing is staged. An entry is
    /// four words: the next entry, the source, the destination and the number of bytes.
    pub(crate) copies: u64,
}

impl Loaded {
    /// Takes the three segments and the control pages from `alloc`.
    pub(crate) fn in_place(
        request: &Request<'_>,
        alloc: &mut dyn FnMut(Placement) -> Result<Pages, AllocError>,
    ) -> Result<Self, AllocError> {
        let [kernel, initrd, params] = request.placements();
        let segments = [alloc(kernel)?, alloc(initrd)?, alloc(params)?].map(Segment::in_place);
        Self::new(request, segments, &mut || alloc(Placement::data(PAGE_SIZE, Span::ALL)))
    }

    /// Stages the segments that are to end up at `places`. The control pages come from outside
    /// scratch too, where the copying cannot overwrite them.
    fn staged(
        memory: &'static Memory,
        request: &Request<'_>,
        places: [Span; 3],
    ) -> Result<Self, AllocError> {
        let stage =
            |at: usize| Segment::stage(memory, places[at], request.placements()[at].data_size);
        let mut alloc_page = || memory.alloc_folio(Order::PAGE).map(Pages::from);
        Self::new(request, [stage(0)?, stage(1)?, stage(2)?], &mut alloc_page)
    }

    /// Builds what the jump needs, in control pages from `alloc_page`. All of those pages have to
    /// belong to one [`Memory`].
    fn new(
        request: &Request<'_>,
        segments: [Segment; 3],
        alloc_page: &mut dyn FnMut() -> Result<Pages, AllocError>,
    ) -> Result<Self, AllocError> {
        let mut control = Vec::new();
        control.try_reserve(1)?;
        control.push(alloc_page()?);
        let (trampoline, memory) = (control[0].span().start(), control[0].memory());
        let mut add_page = || {
            control.try_reserve(1)?;
            control.push(alloc_page()?);
            Ok(control[control.len() - 1].span().start())
        };
        let (mode, offset) = (request.paging, memory.ptr(0) as usize);
        // SAFETY: the pages stay in `control`, where nothing else writes to them, and `memory` maps
        // them at `offset`. Nothing is mapped or unmapped in the transition tables later.
        let transition = unsafe { PageTables::all_to(trampoline, mode, offset, &mut add_page) }?;
        // SAFETY: these pages stay in `control` too, and are mapped in the same way.
        let mut tables = unsafe { PageTables::new(mode, offset, &mut add_page) }?;
        for span in request.firmware.mapped().iter() {
            tables.map(span.addr(), span, Access::Boot, &mut add_page)?;
        }

        // Each run of staged pages gets an entry at the front of the list of copies.
        let (mut copies, mut slot) = (0, 0);
        for segment in &segments {
            let mut to = segment.place.addr();
            for from in segment.staged_spans() {
                if slot % PAGE_SIZE == 0 {
                    slot = add_page()?.addr();
                }
                let entry = [copies, from.addr(), to, from.bytes()];
                // SAFETY: `slot` lies in a control page that holds nothing but earlier entries.
                unsafe { memory.ptr(slot).cast::<[u64; 4]>().write(entry) };
                (copies, slot, to) = (slot, slot + COPY_SIZE, to + from.bytes());
            }
        }
        let handover = request.handover.cloned();
        Ok(Self { segments, initrd_in_place: None, control, tables, transition, handover, copies })
    }

    /// Whether the successor was loaded with a handover whose `Outgoing` has since been dropped.
    pub(crate) fn is_handover_dropped(&self) -> bool {
        self.handover.as_ref().is_some_and(|handover| handover.is_dropped(self.control[0].memory()))
    }

    /// The physical address of the successor's 64-bit entry point.
    pub fn entry(&self) -> u64 {
        self.segments[0].place.addr() + ENTRY_OFFSET
    }

    /// The physical address at which the successor will find its `boot_params`.
    pub fn boot_params(&self) -> u64 {
        self.segments[2].place.addr()
    }

    /// All the memory that is held for the successor until the jump.
    pub fn spans(&self) -> impl Iterator<Item = Span> + '_ {
        let in_place = self.segments.iter().flat_map(|segment| &segment.pages);
        let staged = self.segments.iter().flat_map(Segment::staged_spans);
        in_place.chain(&self.control).map(Pages::span).chain(staged)
    }

    /// Whether the successor waits outside scratch, so that the jump has to copy it into place.
    pub fn is_staged(&self) -> bool {
        self.copies != 0
    }

    /// The page tables that the successor will start with.
    ///
    /// # Safety
    /// 1. Changes keep to the terms of [`PageTables::new`].
    /// 2. No mapping is removed, and the tables are not replaced by others.
    pub unsafe fn tables_mut(&mut self) -> &mut PageTables {
        &mut self.tables
    }
}

impl Drop for Loaded {
    fn drop(&mut self) {
        // The parameters are wiped. Otherwise a tool that searches RAM for `boot_params` would find
        // a boot that will never happen.
        self.segments[2].write(Reader::new(&&[][..], 0));
    }
}
