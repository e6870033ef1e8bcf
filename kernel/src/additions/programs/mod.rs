//! Programs: the kernel's side of `baton_programs`. KHO does not depend on this.
//!
//! The kernel stays on its one CPU, and serves programs while its shell is idle. It runs them there
//! too only if the machine has no other CPU.

pub mod commands;
pub mod cpus;
mod runner;

use core::fmt;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use anyhow::{Context, Result, ensure};
use baton_boot::{Reader, Source};
use baton_kho::Outgoing;
use baton_programs::format::NAME;
use baton_programs::{Host, Programs};

use super::rtc;
use crate::arch::{apic, clock, paging};
use crate::files::{Readable, Shelves};
use crate::recovery::watchdog;
use crate::{Kernel, console, println};

struct Services<'a>(Shelves<'a>);

impl Host for Services<'_> {
    fn ticks(&self) -> u64 {
        clock::now()
    }

    fn print(&mut self, bytes: &[u8]) {
        watchdog::pet();
        console::print_raw(bytes);
    }

    fn report(&mut self, line: fmt::Arguments<'_>) {
        console::end_raw_line();
        println!("{line}");
    }

    fn read(&self, name: &[u8], offset: u64, buffer: &mut [u8]) -> Option<u64> {
        let file = self.0.open(str::from_utf8(name).ok()?).ok()?;
        match &file {
            Readable::Stored(stored) => stored.read_at(offset, buffer),
            other => Reader::new(other, offset).read(buffer),
        }
        Some(file.size())
    }

    fn note_progress(&self) {
        watchdog::pet();
    }
}

fn with_programs<T>(
    kernel: &mut Kernel,
    act: impl FnOnce(&mut Programs, &mut Outgoing, &mut Services<'_>) -> Result<T>,
) -> Result<T> {
    // What a program asks for must not count as this kernel's start.
    kernel.get_to_work(false);
    let (roster, handovers) = kernel.update.change();
    handovers.make_outgoing()?;
    let (outgoing, incoming) = handovers.sides();
    let shelves = Shelves {
        files: &roster.files,
        incoming,
        initrd: &kernel.boot.initrd,
        memory: kernel.memory,
    };
    act(&mut roster.programs, outgoing.context("there is no handover")?, &mut Services(shelves))
}

/// Starts the file that is the first of `args`, and returns the program's id.
pub fn start(kernel: &mut Kernel, args: &[&str]) -> Result<u64> {
    let has_others = kernel.handovers().has_unclaimed(NAME);
    ensure!(!has_others, "the programs that came in were refused: `kho discard` ends them");
    let firmware = kernel.boot.params.clone();
    with_programs(kernel, |programs, outgoing, services| {
        let (shelves, is_first) = (services.0, programs.region().is_none());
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
            cpus::start(region, &firmware);
        }
        let id = programs
            .start(outgoing, services, &file, args)
            .inspect_err(|_| programs.close_if_empty(outgoing))?;
        programs.region().into_iter().for_each(cpus::wake);
        Ok(id)
    })
}

/// Starts the other CPUs again if they have been stopped for a kernel that could only relay the
/// programs.
pub fn revive_cpus(kernel: &Kernel) {
    let programs = &kernel.update.roster().programs;
    if let Some(region) = programs.region().filter(|region| !cpus::are_alive(region)) {
        cpus::stop(None);
        region.shared().other_cpus.store(0, SeqCst);
        programs.abandon_cut_off();
        cpus::start(region, &kernel.boot.params);
    }
}

/// Ends a program if it has not ended, and forgets it.
pub fn remove(kernel: &mut Kernel, id: u64) -> Result<()> {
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

/// Serves the programs if it `may_serve`, and gives one a turn if no other CPU can. It returns
/// `false` if the kernel can halt until the next interrupt.
pub fn step(kernel: &mut Kernel, may_serve: bool) -> bool {
    if kernel.update.roster().programs.list().next().is_none() {
        return false;
    }
    let stepped = with_programs(kernel, |programs, outgoing, services| {
        if may_serve {
            programs.serve(outgoing, services);
        }
        let region = programs.region().context("they are not preserved")?;
        if region.other_cpus().next().is_some() {
            cpus::wake(region);
            return Ok(false);
        }
        let slot = programs.take_next(region.cpu(0).slot.load(SeqCst) as usize);
        Ok(slot.map(|slot| runner::visit(region, slot)).is_some())
    });
    stepped.unwrap_or(false)
}
