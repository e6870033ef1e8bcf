//! From the entry code to the shell. Cold and warm boots differ only in whether a handover is
//! attached.

mod memory;

use alloc::boxed::Box;
use alloc::vec::Vec;

use baton_boot::BootParams;
use baton_mem::{EarlyAllocator, PAGE_SIZE, Size};
use baton_update::{Files, Handovers, Relay, Reserved, Update};
use log::{LevelFilter, info, warn};

use crate::arch::{self, layout};
use crate::boot_info::Boot;
use crate::hop::{HopData, Phase};
use crate::participants::Participants;
use crate::{Extension, Kernel, console, heap, println, shell};

/// Boots the kernel.
///
/// # Safety
/// 1. The entry code calls it, once.
/// 2. `params_addr` is the address of `boot_params`, which are mapped.
pub unsafe fn start(params_addr: u64, entry_time: u64, extension: &'static Extension) -> ! {
    let mut hop = HopData::new(entry_time, params_addr);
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

    let mut boot = Boot::read(params, &physical, &mut early);
    let ram = boot.find_ram(&physical);
    let (memory, arrived) = memory::init(&mut boot, ram, early, &mut hop);
    heap::feed(memory);

    let enabled = boot.options.kho != Some(false) && !memory.scratch().regions().is_empty();
    let participants = Participants {
        hop,
        reserved: Reserved::new(boot.options.reserve_mem.clone()),
        relay: Relay,
        extensions: Vec::new(),
        files: Files::new(memory),
        selftest: None,
    };
    let (update, setbacks) = Update::start(Handovers::new(memory, arrived, enabled), participants);
    setbacks.iter().for_each(|setback| println!("{setback}"));
    if let Some(refusal) = update.handovers().refusal() {
        println!("handover refused: {}", refusal.violation);
        warn!(
            "rescue mode: the memory that came in is untouched; `kexec FILE` passes it on, `kho discard` gives it up"
        );
    }

    let after_cr = update.roster().hop.after_cr;
    let mut kernel = Kernel { memory, boot, update, after_cr, extension };
    (extension.start)(&mut kernel);
    kernel.update.change().0.hop.end(Phase::Restore);

    if log::max_level() >= LevelFilter::Info {
        greet(&kernel);
    }
    shell::run(&mut kernel)
}

fn greet(kernel: &Kernel) {
    let usage = kernel.memory.usage(None);
    info!("{}", kernel.update.roster().hop.uname(kernel.handovers()));
    info!(
        "{} MiB of RAM on {} node(s), {} of scratch, {} file(s)",
        (usage.total * PAGE_SIZE) >> 20,
        kernel.memory.ram().nodes().len(),
        Size(usage.scratch * PAGE_SIZE),
        kernel.store().file_count(),
    );
}
