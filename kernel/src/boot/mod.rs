//! From the entry code to the shell. Cold and warm boots differ only in whether a handover is
//! attached.

mod info;
mod mapping;
mod memory;

use alloc::boxed::Box;

use baton_mem::{PAGE_SIZE, Size};
use baton_update::{Arrived, Handovers, Relay, Reserved, Update};
use log::{LevelFilter, info, warn};

pub use self::info::Boot;
pub use self::memory::{Builder, Started};
use crate::hop::{HopData, Phase};
use crate::participants::{Joined, Keeper, Participants};
use crate::{ADDITIONS, Extension, Kernel, Moment, arch, cmdline, console, heap, println, shell};

/// Boots the kernel.
///
/// # Safety
/// 1. The entry code calls it, once.
/// 2. `params_addr` is the address of `boot_params`, which are mapped.
pub unsafe fn start(params_addr: u64, entry_time: u64, extension: &'static Extension) -> ! {
    let mut hop = HopData::new(entry_time, params_addr);
    console::init();
    let guard = ADDITIONS.iter().find_map(|addition| addition.entered(&mut hop));
    // SAFETY: each of these runs once, and the caller vouches for the address.
    let mut boot = unsafe {
        arch::init(guard);
        heap::init();
        Boot::read(params_addr, guard, extension)
    };
    hop.end(Phase::EarlyBoot);

    // Check the handover, and build the page allocator around it.
    let started = memory::start(&mut boot, &mut hop);
    heap::feed(started.memory, matches!(started.arrived, Arrived::Refused(..)));

    // Let each participant take what is its own.
    let mut kernel = restore(Box::leak(Box::new(boot)), hop, started);
    kernel.announce(Moment::Started);
    kernel.roster_mut().hop.end(Phase::Restore);

    greet(&kernel);
    shell::run(&mut kernel)
}

fn restore(boot: &'static Boot, hop: HopData, started: Started) -> Kernel {
    let Started { memory, arrived, files } = started;
    let mut additions = Joined::default();
    for participant in ADDITIONS.iter().filter_map(|addition| addition.participant(boot, &hop)) {
        additions.push(participant);
    }
    let roster = Participants {
        hop,
        reserved: Reserved::new(boot.options.reserve_mem.clone())
            .also_as_linux_reads(&boot.cmdline),
        relay: Relay,
        extensions: Joined::default(),
        files: Keeper::keep(files, boot),
        additions,
        selftest: None,
    };
    let is_kho_on = boot.options.kho != Some(false) && !memory.scratch().regions().is_empty();
    let (update, setbacks) = Update::start(Handovers::new(memory, arrived, is_kho_on), roster);
    for setback in setbacks {
        println!("{setback}");
    }
    if let Some(refusal) = update.handovers().refusal() {
        println!("handover refused: {}", refusal.violation);
        warn!(
            "rescue mode: the memory that came in is untouched; `kexec FILE` passes it on, `kho discard` gives it up"
        );
    }
    let input = update.roster().hop.input.clone();
    Kernel { memory, boot, update, input, failures: 0 }
}

fn greet(kernel: &Kernel) {
    let roster = kernel.roster();
    // A Baton has pointed out mistyped options when it loaded this kernel.
    if !roster.hop.is_from_baton() {
        cmdline::warn_of_slips(&kernel.boot.cmdline);
    }
    if log::max_level() < LevelFilter::Info {
        return;
    }
    let usage = kernel.memory.usage(None);
    info!("{}", roster.hop.uname(kernel.handovers()));
    info!(
        "{} MiB of RAM on {} node(s), {} of scratch, {} file(s)",
        (usage.total * PAGE_SIZE) >> 20,
        kernel.memory.ram().nodes().len(),
        Size(usage.scratch * PAGE_SIZE),
        roster.files.get().count(),
    );
}
