//! Finding a program that a CPU has lost.
//!
//! A CPU first marks a program as running, and then notes that it has that program. It gives the
//! program back in two steps too. After a fault between the two, the program counts as running but
//! no CPU has it, and so it would neither run nor end. The kernel cannot tell that from a CPU that
//! is merely slow. So it stops the other CPUs, which puts back every program that one of them really
//! has, and ends those that still count as running.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::time::Duration;

use baton_boot::BootParams;
use baton_programs::format::{Cpu, state};
use baton_programs::{Programs, Region};

use super::{cpus, programs};
use crate::Kernel;
use crate::arch::clock;

/// A CPU that works gives a program back within this time, which is many turns.
pub const PATIENCE: Duration = Duration::from_secs(1);

/// Since when each look has found a program that no CPU has, or 0.
static LOST_SINCE: AtomicU64 = AtomicU64::new(0);

/// Restarts the other CPUs if some program has seemed lost for a while.
pub fn look(kernel: &Kernel) {
    let programs = programs(kernel);
    if !programs.region().is_some_and(has_lost_program) {
        LOST_SINCE.store(0, Relaxed);
    } else if let Err(since) = LOST_SINCE.compare_exchange(0, clock::now(), Relaxed, Relaxed)
        && clock::between(since, clock::now()) > PATIENCE
    {
        LOST_SINCE.store(0, Relaxed);
        restart_cpus(programs, &kernel.boot.params);
    }
}

fn has_lost_program(region: &Region) -> bool {
    let has_slot =
        |cpu: &Cpu, slot: u64| cpu.has_program.load(SeqCst) != 0 && cpu.slot.load(SeqCst) == slot;
    (0..).zip(&region.shared().states).any(|(slot, state)| {
        state.load(SeqCst) == state::RUNNING && !region.other_cpus().any(|cpu| has_slot(cpu, slot))
    })
}

/// Stops the other CPUs, gives up each program that they have not put back, and starts them again.
pub fn restart_cpus(programs: &Programs, firmware: &BootParams) {
    if let Some(region) = programs.region() {
        cpus::stop(Some(region));
        programs.abandon_cut_off();
        cpus::start(region, firmware);
    }
}
