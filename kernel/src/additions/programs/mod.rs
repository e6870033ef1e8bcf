//! Programs: the kernel's side of `baton_programs`.
//!
//! The kernel stays on its one CPU, and serves programs while its shell is idle. It runs them there
//! too, with interrupts on, only if the machine has no other CPU.

mod commands;
mod cpus;
mod output;
mod runner;
mod services;
mod turns;
mod vdso;

use alloc::boxed::Box;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use anyhow::{Context, Result, ensure};
use baton_kho::Outgoing;
use baton_programs::Programs;
use baton_programs::format::{ADDRESS, NAME};
use baton_update::Participant;

use self::services::Services;
use super::pc::rtc;
use crate::arch::{apic, clock, paging};
use crate::files::Shelves;
use crate::hooks::{Addition, Moment};
use crate::hop::HopData;
use crate::shell::Command;
use crate::vmalloc::VMALLOC_END;
use crate::{Boot, Kernel};

const _: () = assert!(VMALLOC_END <= ADDRESS, "the runner is mapped into the kernel's tables too");

pub struct Hooks;

impl Addition for Hooks {
    fn participant(&self, _: &'static Boot, hop: &HopData) -> Option<Box<dyn Participant>> {
        let has_hopped = hop.cut_off_time.is_none();
        Some(Box::new(Programs::new(has_hopped, cpus::stop)))
    }

    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        match moment {
            // A kernel that leaves a guard has had the programs itself, and has kept their CPUs going.
            Moment::Started if !kernel.boot.is_guarded => revive_cpus(kernel),
            Moment::Request => services::forget_files(),
            _ => {}
        }
    }

    fn work_while_waiting(&self, kernel: &mut Kernel, is_typing: bool) -> bool {
        if programs(kernel).list().next().is_none() {
            return false;
        }
        let is_busy = with_programs(kernel, |programs, outgoing, services| {
            services.is_typing = is_typing;
            Ok(turns::step(programs, outgoing, services))
        });
        matches!(is_busy, Ok(Some(true)))
    }

    fn commands(&self, _: &Kernel) -> &'static [Command] {
        commands::COMMANDS
    }
}

fn programs(kernel: &Kernel) -> &Programs {
    kernel.roster().additions.get().expect("they join every kernel")
}

fn with_programs<T>(
    kernel: &mut Kernel,
    act: impl FnOnce(&mut Programs, &mut Outgoing, &mut Services<'_>) -> Result<T>,
) -> Result<T> {
    // The programs are in this kernel's charge only from the end of its start on.
    kernel.update.begin();
    kernel.announce(Moment::Chore);
    let (roster, handovers) = kernel.update.change();
    handovers.make_outgoing()?;
    let (outgoing, incoming) = handovers.sides();
    let outgoing = outgoing.context("there is no handover")?;
    let shelves = Shelves {
        files: &roster.files,
        incoming,
        initrd: &kernel.boot.initrd,
        memory: kernel.memory,
    };
    let (mut programs, mut driver) = (None, None);
    for participant in roster.additions.iter_mut() {
        if participant.is::<Programs>() {
            programs = participant.downcast_mut::<Programs>();
        } else {
            driver = driver.or(super::as_driver(participant));
        }
    }
    let programs = programs.expect("they join every kernel");
    // Not before the start has ended: until then a crash brings back the kernel that they came from.
    if programs.has_old_runner() {
        programs.renew_runner(outgoing, &runner::install)?;
        cpus::start(programs.region().context("there is no table")?, &kernel.boot.params);
    }
    act(
        programs,
        outgoing,
        &mut Services { shelves, driver, hops: roster.hop.count, is_typing: false },
    )
}

/// Starts the file that is the first of `args`, and returns the program's id.
fn start(kernel: &mut Kernel, args: &[&str]) -> Result<u64> {
    let has_others = kernel.handovers().has_unclaimed(NAME);
    ensure!(!has_others, "the programs that came in were refused: `kho discard` ends them");
    let firmware = &kernel.boot.params;
    with_programs(kernel, |programs, outgoing, services| {
        let (shelves, is_first) = (services.shelves, programs.region().is_none());
        let file = shelves.open(args[0])?;
        if is_first {
            let levels = if paging::mode().five_levels { 5 } else { 4 };
            let region = programs.open(outgoing, levels, apic::page(), &runner::install)?;
            let uptime = clock::between(0, clock::now());
            region.shared().ticks_per_ms.store(clock::ticks_per_ms(), SeqCst);
            region
                .shared()
                .epoch
                .store(rtc::unix_time().saturating_sub(uptime).as_nanos() as u64, SeqCst);
            cpus::start(region, firmware);
        }
        let outcome = programs.start(outgoing, services, &*file, args);
        if outcome.is_err() {
            programs.close_if_empty(outgoing);
        } else if let Some(region) = programs.region() {
            cpus::wake(region);
        }
        outcome
    })
}

/// Starts the other CPUs again if they have been stopped for a kernel that could only relay the
/// programs.
fn revive_cpus(kernel: &mut Kernel) {
    if programs(kernel).list().next().is_none() {
        return;
    }
    kernel.update.begin();
    let programs = programs(kernel);
    if let Some(region) = programs.region().filter(|region| !cpus::are_alive(region)) {
        cpus::stop(None);
        region.shared().other_cpus.store(0, SeqCst);
        programs.abandon_cut_off();
        cpus::start(region, &kernel.boot.params);
    }
}

/// Ends a program if it has not ended, and forgets it.
fn remove(kernel: &mut Kernel, id: u64) -> Result<()> {
    with_programs(kernel, |programs, outgoing, services| {
        let mut outcome = Ok(false);
        cpus::wait_until(Duration::from_secs(20), &mut || {
            outcome = programs.remove(id, outgoing, services);
            !matches!(outcome, Ok(false))
        });
        ensure!(outcome?, "the CPU that runs program {id} does not answer");
        Ok(())
    })
}
