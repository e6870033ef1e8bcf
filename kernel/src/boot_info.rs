//! What the loader gave this kernel.

use alloc::boxed::Box;
use alloc::string::String;

use baton_boot::cpio::Archive;
use baton_boot::firmware::{self, EfiState};
use baton_boot::{BootParams, Options, acpi};
use baton_mem::{EarlyAllocator, PAGE_SIZE, PhysMemory, Ram, Span, SpanSet};
use log::{LevelFilter, warn};

use crate::arch::layout;
use crate::cmdline;
use crate::initrd::Initrd;

pub struct Boot {
    pub params: Box<BootParams>,
    pub cmdline: String,
    pub options: Options,
    pub initrd: Initrd,
    pub efi: EfiState,
    /// The image, the initrd and all early allocations. None of it is ever freed.
    pub used: SpanSet,
    /// The part of that which is the page allocator's metadata.
    pub metadata: Option<Span>,
    /// Its exact size.
    pub metadata_bytes: u64,
}

impl Boot {
    pub fn read(
        mut params: Box<BootParams>,
        physical: &dyn PhysMemory,
        early: &mut EarlyAllocator,
    ) -> Self {
        let cmdline = cmdline::read(physical, params.cmdline_addr());
        let (options, bad) = Options::parse(&cmdline);
        if !options.quiet {
            log::set_max_level(LevelFilter::Info);
        }
        bad.iter().for_each(|bad| warn!("ignoring {}: {}", bad.word, bad.cause));

        // It is noted in `params`, so that no successor searches for it again.
        if params.acpi_rsdp_addr == 0 {
            let found =
                firmware::rsdp_from_efi(&params, physical).or_else(|| acpi::find_rsdp(physical));
            params.acpi_rsdp_addr = found.unwrap_or(0).into();
        }
        let efi = EfiState::take(&mut params, physical);

        let (addr, size) = params.initrd();
        let usable = |span: &Span| {
            physical.bytes(addr, size).is_some() && span.overlap(layout::image()).is_none()
        };
        let mut initrd = Archive::default();
        match Span::covering(addr, size).filter(usable) {
            _ if size == 0 => {}
            Some(span) => {
                early.reserve(span);
                // SAFETY: it is mapped, and reserved for as long as this kernel runs.
                initrd = Archive(unsafe {
                    core::slice::from_raw_parts(addr as *const u8, size as usize)
                });
            }
            None => warn!("ignoring the initrd: it overlaps the kernel or lies outside memory"),
        }
        Self {
            params,
            cmdline,
            options,
            initrd: Initrd::new(initrd),
            efi,
            used: SpanSet::default(),
            metadata: None,
            metadata_bytes: 0,
        }
    }

    /// The memory that the loader is known to have written, with the parameters at `params_addr`.
    pub fn loaded_spans(&self, params_addr: u64) -> SpanSet {
        let (initrd, initrd_size) = self.params.initrd();
        // Linux puts the command line and `setup_data` right behind the parameters.
        let others =
            [Span::covering(initrd, initrd_size), Span::covering(params_addr, 3 * PAGE_SIZE)];
        others.into_iter().flatten().chain([layout::image()]).collect()
    }

    /// The RAM of the memory map, as far as it is below `limit`.
    pub fn find_ram(&self, physical: &dyn PhysMemory, limit: u64) -> Ram {
        let affinities = acpi::affinities(physical, self.params.acpi_rsdp_addr.get());
        if affinities.is_none() {
            warn!("ignoring the NUMA nodes: the SRAT is malformed, or lists too many");
        }
        let mut ram = self.params.ram();
        ram.remove(Span::from_addr(limit));
        Ram::new(ram, &affinities.unwrap_or_default())
    }
}
