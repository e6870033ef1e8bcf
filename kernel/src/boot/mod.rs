//! From the entry code to the shell.
//!
//! There is one way to boot, whether the firmware, Linux or another Baton has started this kernel.
//! A boot after a kexec differs only in that it finds a handover. That makes it delicate, though:
//! until the handover has been read, any page of RAM may hold the only copy of some data. So the
//! kernel has its stacks, its heap and its first page tables inside its own image, which the
//! predecessor has put into scratch.

mod info;
mod mapping;
mod memory;
mod origin;
mod rescue;
mod scratch;

use alloc::boxed::Box;

use baton_kho::Incoming;
use baton_update::{Arrived, Handovers, Relay, Update};

pub use self::info::Boot;
pub use self::origin::*;
use crate::hop::{HopData, Phase};
use crate::participants::{ByType, Participants};
use crate::{
    ADDITIONS, Extension, Kernel, Moment, arch, clients, console, heap, println, shell, wrap_files,
};

/// Boots the kernel. `hop` is this kernel's record of the hop that has started it, and the calls to
/// `hop.end` only note there where the time goes. The calls to `ADDITIONS` let optional parts of the
/// kernel join in.
///
/// # Safety
/// 1. The entry code calls it, once.
/// 2. `params_addr` is the address of `boot_params`, which are mapped.
pub unsafe fn start(params_addr: u64, entry_time: u64, extension: &'static Extension) -> ! {
    // Step 1: set up the console, the heap and the CPU, and read what the loader has said.
    let mut hop = HopData::new(entry_time, params_addr);
    console::init();
    // SAFETY: this function runs once.
    unsafe { heap::init() };
    let origin = ADDITIONS.iter().find_map(|addition| addition.entered(&mut hop));
    let mut origin = origin.unwrap_or_else(|| Box::new(FromLoader));
    // SAFETY: this function runs once, and the caller vouches for the address.
    let mut boot = unsafe {
        arch::init(origin.resident_tables());
        Boot::read(params_addr, origin.resident_tables(), extension)
    };
    hop.end(Phase::EarlyBoot);

    // Step 2: check the handover, and build the page allocator around it.
    let (memory, mut found) = memory::start(&mut boot, &mut hop, &mut *origin);
    // The heap can grow from now on. If the handover was refused, it has to do that in scratch.
    heap::feed(memory, found.is_err());

    // Step 3: gather the participants, which are the owners of all data that survives a hop.
    let mut additions = ByType::default();
    for addition in ADDITIONS {
        addition.join(&mut boot, &hop, &mut additions);
    }
    let boot: &'static Boot = Box::leak(Box::new(boot));
    // SAFETY: `memory` and `found` are as `memory::start` has returned them.
    let files = unsafe { origin.finish(boot, memory, &mut found, &mut additions) };
    let participants = Participants {
        hop,
        reserved: clients::reserve_mem::participant(boot),
        relay: Relay,
        extensions: ByType::default(),
        files: wrap_files(files),
        additions,
    };

    // Step 4: take charge of the handover, and let each participant restore what is its own.
    // SAFETY: the allocator of `memory` has validated the handover, in this very RAM.
    let arrived = unsafe {
        match found {
            Ok(None) => Arrived::Nothing,
            Ok(Some(validated)) => Arrived::Open(Incoming::new(memory, validated)),
            Err(refusal) => rescue::hold_memory(boot, memory, refusal),
        }
    };
    let is_kho_on = boot.options.kho != Some(false) && !memory.scratch().regions().is_empty();
    let (update, failures) =
        Update::start(Handovers::new(memory, arrived, is_kho_on), participants);
    for failure in failures {
        println!("{failure}");
    }

    // Step 5: serve. The old radix tree is freed, and the next handover is begun, only when the
    // shell first has time for that (`Update::begin`).
    let input = update.participants().hop.input.clone();
    let mut kernel =
        Kernel { memory, boot, update, input, selftest: None, failures: 0, is_busy: false };
    (boot.extension.start)(&mut kernel);
    kernel.announce(Moment::Started);
    kernel.participants_mut().hop.end(Phase::Restore);
    shell::run(&mut kernel)
}
