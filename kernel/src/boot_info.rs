//! What the loader gave this kernel.

use alloc::boxed::Box;
use alloc::string::String;

use baton_boot::cpio::Archive;
use baton_boot::{BootParams, Options, acpi};
use baton_mem::{EarlyAllocator, PAGE_SIZE, PhysMemory, Ram, Span, SpanSet};
use log::{LevelFilter, warn};

use crate::arch::layout;

pub struct Boot {
    pub params: Box<BootParams>,
    pub cmdline: String,
    pub options: Options,
    pub initrd: Archive<'static>,
    /// The image, the initrd and all early allocations. None of it is ever freed.
    pub used: SpanSet,
    /// The part of that which is the page allocator's metadata.
    pub metadata: Option<Span>,
    /// Its exact size.
    pub metadata_bytes: u64,
}

impl Boot {
    pub fn read(
        params: Box<BootParams>,
        physical: &dyn PhysMemory,
        early: &mut EarlyAllocator,
    ) -> Self {
        let cmdline = read_cmdline(physical, params.cmdline_addr());
        let (options, bad) = Options::parse(&cmdline);
        if !options.quiet {
            log::set_max_level(LevelFilter::Info);
        }
        bad.iter().for_each(|bad| warn!("ignoring {}: {}", bad.word, bad.cause));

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
            initrd,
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

    /// The ACPI root pointer is noted in `params`, so that no successor searches for it again.
    pub fn find_ram(&mut self, physical: &dyn PhysMemory) -> Ram {
        if self.params.acpi_rsdp_addr == 0 {
            self.params.acpi_rsdp_addr = acpi::find_rsdp(physical).unwrap_or(0).into();
        }
        let affinities = acpi::affinities(physical, self.params.acpi_rsdp_addr.get());
        if affinities.is_none() {
            warn!("ignoring the NUMA nodes: the SRAT is malformed, or lists too many");
        }
        Ram::new(self.params.ram(), &affinities.unwrap_or_default())
    }
}

fn read_cmdline(physical: &dyn PhysMemory, addr: u64) -> String {
    let byte_at =
        |offset: u64| physical.read::<u8>(addr.checked_add(offset)?).filter(|byte| *byte != 0);
    let len = (0..PAGE_SIZE).map_while(byte_at).count();
    String::from_utf8_lossy(physical.bytes(addr, len as u64).unwrap_or(&[])).into_owned()
}
