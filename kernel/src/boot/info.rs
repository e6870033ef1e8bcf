//! Reading what the loader and the firmware have told this kernel.
//!
//! The loader's data lies in memory that the kernel will soon use for other things. So it is copied
//! here, once, and only the initrd stays where it is.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use baton_boot::cpio::Archive;
use baton_boot::firmware::{self, EfiState};
use baton_boot::{BootParams, Options, acpi};
use baton_mem::{DirectMap, EarlyAllocator, PAGE_SIZE, PhysMemory, Ram, Scratch, Span, SpanSet};
use log::{LevelFilter, warn};

use super::mapping::{self, Mapped};
use crate::arch::trap::ResidentTables;
use crate::arch::{layout, power};
use crate::files::FileSystem;
use crate::initrd::{Initrd, InitrdFiles};
use crate::{Extension, cmdline};

/// Where a BIOS loader may have put `setup_data`.
const CONVENTIONAL_MEMORY: Span = Span::covering(PAGE_SIZE, (640 << 10) - PAGE_SIZE).unwrap();

/// What this kernel was started with. It changes only until the participants are gathered.
pub struct Boot {
    pub params: Box<BootParams>,
    /// Where the loader has put the original of `params`.
    params_addr: u64,
    pub cmdline: String,
    pub options: Options,
    pub initrd: Initrd,
    pub efi: EfiState,
    pub extension: Extension,
    /// The read-only files that there are beside the store, in the order in which they are searched.
    pub file_systems: Vec<&'static dyn FileSystem>,
    pub ram: Ram,
    /// Hands out memory until the page allocator runs.
    pub early: EarlyAllocator,
    /// The image, the initrd and all early allocations. None of it is ever freed.
    pub used: SpanSet,
    /// The pages of the page allocator's metadata.
    pub metadata: Option<Span>,
    /// The exact size of that metadata.
    pub metadata_bytes: u64,
    /// The part of scratch that may hold data. There is none, unless the predecessor has crashed.
    pub data_in_scratch: SpanSet,
}

impl Boot {
    /// Maps all memory, and reads what the loader and the firmware have left there.
    ///
    /// # Safety
    /// 1. It is called once.
    /// 2. `params_addr` is the address of `boot_params`, which are mapped.
    pub unsafe fn read(
        params_addr: u64,
        tables: Option<ResidentTables>,
        extension: &Extension,
    ) -> Self {
        // SAFETY: the caller vouches for the address.
        let mut params = Box::new(unsafe { &*(params_addr as *const BootParams) }.clone());
        let mut early = EarlyAllocator::default();
        early.offer(layout::arena());
        early.reserve(layout::before_arena());
        let mapped = mapping::map_all(&mut params, tables, &mut early);
        // SAFETY: it is all mapped, and what is read through this is not written during the boot.
        let physical = &unsafe { DirectMap::new(0, &mapped.spans) };

        let cmdline = cmdline::read(physical, params.cmdline_addr());
        let options = read_options(&cmdline);
        find_acpi(&mut params, physical);
        let efi = EfiState::take(&mut params, physical);
        let initrd = Initrd::new(reserve_initrd(&params, physical, &mut early));
        let ram = find_ram(&params, physical, &mapped);
        power::learn(params.acpi_rsdp_addr.get(), mapped.spans);
        Self {
            params,
            params_addr,
            cmdline,
            options,
            initrd,
            efi,
            extension: Extension { ..*extension },
            file_systems: vec![&InitrdFiles],
            ram,
            early,
            used: SpanSet::default(),
            metadata: None,
            metadata_bytes: 0,
            data_in_scratch: SpanSet::default(),
        }
    }

    /// All memory in which a part of a handover may lie.
    pub fn readable(&self) -> SpanSet {
        let mut readable = self.ram.spans().clone();
        readable.add(CONVENTIONAL_MEMORY);
        readable.without(layout::guards())
    }

    /// The part of the `scratch` that came in that is sure to hold no data of the predecessor's.
    pub fn empty_part_of(&self, scratch: &Scratch) -> SpanSet {
        scratch.spans().without(self.data_in_scratch.iter())
    }

    /// The memory that the loader is known to have written.
    pub fn loaded_spans(&self) -> SpanSet {
        let (initrd_addr, initrd_size) = self.params.initrd();
        let initrd = Span::covering(initrd_addr, initrd_size);
        // Linux puts the command line and `setup_data` right behind the parameters.
        let params = Span::covering(self.params_addr, 3 * PAGE_SIZE);
        [initrd, params, Some(layout::image())].into_iter().flatten().collect()
    }
}

fn read_options(cmdline: &str) -> Options {
    let (options, bad_options) = Options::parse(cmdline);
    if !options.quiet {
        log::set_max_level(LevelFilter::Info);
    }
    cmdline::warn_of_bad(&bad_options);
    options
}

/// Notes the ACPI root pointer in `params`, so that no successor has to search for it again.
fn find_acpi(params: &mut BootParams, physical: &dyn PhysMemory) {
    if params.acpi_rsdp_addr == 0 {
        let found = firmware::rsdp_from_efi(params, physical).or_else(|| acpi::find_rsdp(physical));
        params.acpi_rsdp_addr = found.unwrap_or(0).into();
    }
    // A loader that hands nothing over may be the first, and one warning is enough.
    let (root, is_first) = (params.acpi_rsdp_addr.get(), params.header.setup_data == 0);
    if is_first && root != 0 && acpi::find_table(physical, root, *b"FACP").is_none() {
        warn!("ignoring ACPI's tables: they are damaged, or lie outside the memory map");
    }
}

/// Finds the initrd, and keeps its pages from being allocated.
fn reserve_initrd(
    params: &BootParams,
    physical: &dyn PhysMemory,
    early: &mut EarlyAllocator,
) -> Archive<'static> {
    let (addr, size) = params.initrd();
    if size == 0 {
        return Archive::default();
    }
    let is_usable = |span: &Span| {
        physical.bytes(addr, size).is_some() && span.overlap(layout::image()).is_none()
    };
    let Some(span) = Span::covering(addr, size).filter(is_usable) else {
        warn!("ignoring the initrd: it overlaps the kernel or lies outside memory");
        return Archive::default();
    };
    early.reserve(span);
    // SAFETY: it is mapped, and reserved for as long as this kernel runs.
    Archive(unsafe { core::slice::from_raw_parts(addr as *const u8, size as usize) })
}

/// The RAM of the memory map, as far as it is mapped, with its NUMA nodes.
fn find_ram(params: &BootParams, physical: &dyn PhysMemory, mapped: &Mapped) -> Ram {
    let affinities = acpi::affinities(physical, params.acpi_rsdp_addr.get());
    if affinities.is_none() {
        warn!("ignoring the NUMA nodes: the SRAT is malformed, or lists too many");
    }
    let mut ram = params.ram();
    if let Some(limit) = mapped.limit {
        ram.remove(Span::from_addr(limit));
    }
    Ram::new(ram, &affinities.unwrap_or_default())
}
