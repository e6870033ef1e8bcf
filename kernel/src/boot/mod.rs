//! From the entry code to the shell. Cold and warm boots differ only in whether a handover is
//! attached.

mod memory;

use alloc::boxed::Box;
use alloc::string::String;

use baton_boot::cpio::Archive;
use baton_boot::{BootParams, Options, acpi};
use baton_mem::{EarlyAllocator, PAGE_SIZE, PhysMemory, Ram, Size, Span, SpanSet};
use baton_store::Store;
use log::{LevelFilter, info, warn};

use crate::arch::{self, layout};
use crate::handover::Kho;
use crate::hop::{Hop, Phase};
use crate::reserve::Reserved;
use crate::{Extension, Kernel, console, heap, shell};

/// What the loader gave this kernel.
pub struct Boot {
    pub params: Box<BootParams>,
    /// Where the loader's copy of them lies, until [`Kernel::finish_boot`] has dealt with it.
    stale_params: Option<u64>,
    pub cmdline: String,
    pub options: Options,
    pub initrd: Archive<'static>,
    /// The image, the initrd and all early allocations. None of it is ever freed.
    pub used: SpanSet,
    /// How much of that is the page allocator's metadata.
    pub metadata_bytes: u64,
}

/// Boots the kernel.
///
/// # Safety
/// The entry code calls it, once, with the address of `boot_params`.
pub unsafe fn start(params_addr: u64, entry_time: u64, extension: &'static Extension) -> ! {
    let mut hop = Hop::new(entry_time);
    arch::trap::init();
    console::init();
    // SAFETY: this runs once, and the boot protocol maps `boot_params`.
    let params = unsafe {
        heap::init();
        Box::new((*(params_addr as *const BootParams)).clone())
    };

    let mut early = EarlyAllocator::default();
    early.offer(layout::arena());
    early.reserve(layout::image().split_at(layout::image().pages() - layout::arena().pages()).0);
    let mapped = memory::init_paging(&params, &mut early);
    // SAFETY: it is all mapped, and what is read through this is not written during the boot.
    let physical = unsafe { baton_mem::DirectMap::new(0, &mapped) };

    let mut boot = Boot::read(params, params_addr, &physical, &mut early);
    let ram = boot.find_ram(&physical);
    let (memory, arrived) = memory::init(&mut boot, ram, early, &mut hop);
    heap::feed(memory);

    let kho = Kho::new(
        arrived,
        boot.options.kho != Some(false) && !memory.scratch().regions().is_empty(),
    );
    let (store, reserved) = (Store::new(memory), Reserved::default());
    let mut kernel = Kernel {
        memory,
        boot,
        store,
        kho,
        hop,
        reserved,
        selftest: None,
        successor: None,
        extension,
    };
    kernel.restore();
    (extension.start)(&mut kernel);

    kernel.hop.end(Phase::Restore);

    if log::max_level() >= LevelFilter::Info {
        greet(&kernel);
    }
    shell::run(&mut kernel)
}

impl Kernel {
    /// Does what the boot has put off, because serving the files does not depend on it. It runs
    /// when the shell first falls idle, or before a command that could tell.
    pub(crate) fn finish_boot(&mut self) {
        if let Some(addr) = self.boot.stale_params.take().filter(|_| self.is_kho_boot()) {
            self.kho.trim_incoming();
            // Otherwise a tool that searches RAM would find a boot that is over.
            let len = size_of::<BootParams>();
            if Span::covering(addr, len as u64)
                .is_some_and(|span| self.memory.free_pages_in(span) == span.pages())
            {
                // SAFETY: the pages are free RAM, and the kernel has its own copy.
                unsafe { self.memory.ptr(addr).write_bytes(0, len) };
            }
        }
        if self.kho.hands_over() {
            // If memory is too short, the next user of the handover will say so.
            let _ = self.make_outgoing();
        }
    }
}

impl Boot {
    fn read(
        params: Box<BootParams>,
        params_addr: u64,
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
            stale_params: Some(params_addr),
            cmdline,
            options,
            initrd,
            used: SpanSet::default(),
            metadata_bytes: 0,
        }
    }

    /// The ACPI root pointer is noted in `params`, so that no successor searches for it again.
    fn find_ram(&mut self, physical: &dyn PhysMemory) -> Ram {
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

fn greet(kernel: &Kernel) {
    let usage = kernel.memory.usage(None);
    info!("{}", kernel.uname());
    info!(
        "{} MiB of RAM on {} node(s), {} of scratch, {} file(s)",
        (usage.total * PAGE_SIZE) >> 20,
        kernel.memory.ram().nodes().len(),
        Size(usage.scratch * PAGE_SIZE),
        kernel.store.file_count(),
    );
}
