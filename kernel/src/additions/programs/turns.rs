//! Sharing the kernel's CPU between the shell and the programs.
//!
//! The kernel has no threads, so it can answer system calls only while the shell waits for a key,
//! or while a long command pauses.
//! It does a short step of work each time, and returns so that the shell stays responsive. If there
//! is no other CPU, that step also runs a program.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};
use core::time::Duration;

use baton_kho::Outgoing;
use baton_programs::format::MAX_PROGRAMS;
use baton_programs::{Host, Programs, Region};

use super::cpus;
use super::runner::Visit;
use crate::arch::clock;

/// The shell gets its turn after this long, however many calls keep coming.
const LONGEST_POLLING: Duration = Duration::from_millis(2);
/// For how long the kernel polls for the next system call, and a program's CPU for the answer,
/// before halting. This is a little longer than waking a CPU takes under an emulator.
const POLLING_MICROS: u64 = 150;
/// For how long a program keeps its CPU while it waits for an answer. Another program would take
/// the CPU for a whole turn, so this is long enough to wake the kernel and to copy a large buffer.
const WAITING_MICROS: u64 = 1000;
/// A command works for at least this many ticks between two steps, which is well under a millisecond.
const LEAST_WORK: u64 = 1 << 19;

/// The number of traps in a row after which polling has found no further trap.
static LONE_TRAPS: AtomicU32 = AtomicU32::new(0);

/// Answers the traps that are waiting, and runs a program if no other CPU can. Returns `Some(true)`
/// if there may be more to do, and otherwise the kernel can halt until the next interrupt.
pub fn step(programs: &mut Programs, outgoing: &mut Outgoing, host: &mut dyn Host) -> Option<bool> {
    if programs.region()?.other_cpus().next().is_some() {
        return poll(programs, outgoing, host);
    }
    programs.serve(outgoing, host);
    give_turn(programs, outgoing, host)
}

/// Calls `step` in a pause of a long command, unless it is too early for that. The command gets at
/// least as much time as the steps take, however many calls keep coming.
pub fn in_pause(step: &mut dyn FnMut() -> Option<bool>) {
    static NEXT_STEP: AtomicU64 = AtomicU64::new(0);
    let start = clock::now();
    if start >= NEXT_STEP.load(Relaxed) {
        step();
        let end = clock::now();
        NEXT_STEP.store(end + LEAST_WORK.max(end - start), Relaxed);
    }
}

/// Keeps the other CPUs from waiting in a program's address space, since a successor may not know
/// that they can.
pub fn stop_waiting(region: &Region) {
    region.shared().polling_ticks.fetch_and(u32::MAX.into(), SeqCst);
    for cpu in region.other_cpus() {
        region.outdate_translations(cpu.slot.load(SeqCst) as usize % MAX_PROGRAMS);
    }
}

/// Runs the next program that is ready until it waits, or an interrupt comes.
fn give_turn(
    programs: &mut Programs,
    outgoing: &mut Outgoing,
    host: &mut dyn Host,
) -> Option<bool> {
    let slot = programs.take_next(programs.region()?.cpu(0).slot.load(SeqCst) as usize)?;
    let visit = Visit::begin(programs.region()?);
    loop {
        visit.run(programs.region()?, slot);
        programs.abandon_if_running(slot);
        if !(programs.serve_slot(slot, outgoing, host) && programs.take(slot)) {
            return Some(true);
        }
    }
}

/// Answers traps for as long as they follow each other closely. Polling pays off then, because
/// waking a CPU takes longer than answering a system call.
fn poll(programs: &mut Programs, outgoing: &mut Outgoing, host: &mut dyn Host) -> Option<bool> {
    let region = programs.region()?;
    let (start, patience) = (clock::now(), polling_ticks());
    region.shared().polling_ticks.store(waiting_ticks(region) << 32 | patience, SeqCst);
    let end = start + clock::ticks_per_ms() * LONGEST_POLLING.as_millis() as u64;
    let (mut last_slot, mut answers) = (0, 0);
    let has_trap = programs.next_trap(0).is_some();
    let mut last_answer = if has_trap { start } else { 0 };
    region.shared().is_kernel_polling.store(1, SeqCst);
    while clock::now() < end.min(last_answer.saturating_add(patience)) {
        if let Some(slot) = programs.next_trap(last_slot) {
            last_slot = slot;
            if programs.serve_slot(slot, outgoing, host) {
                if !programs.region()?.is_awaited(slot) {
                    cpus::wake_one(programs.region()?);
                }
                last_answer = clock::now();
                answers += 1;
            }
        }
    }
    if answers > 1 {
        LONE_TRAPS.store(0, SeqCst);
    } else if has_trap {
        LONE_TRAPS.fetch_add(1, SeqCst);
    }
    programs.region()?.shared().is_kernel_polling.store(0, SeqCst);
    // A trap may have come too late to be seen, and too early to send an interrupt.
    programs.serve(outgoing, host);
    cpus::wake(programs.region()?);
    Some(clock::now() >= end)
}

/// For how many ticks to poll. If two emulated CPUs share a core, the one that polls only keeps the
/// other from running. So once polling has failed a few times in a row, it is tried only now and
/// then.
fn polling_ticks() -> u64 {
    let lone_traps = LONE_TRAPS.load(SeqCst);
    let is_worth_it = lone_traps < 4 || lone_traps % 64 < 2;
    if is_worth_it { clock::ticks_per_ms() * POLLING_MICROS / 1000 } else { 0 }
}

/// For how many ticks a CPU waits in its program's address space, if its runner can do that.
fn waiting_ticks(region: &Region) -> u64 {
    let can_wait = region.additions().can_wait.load(SeqCst) != 0;
    if can_wait { (clock::ticks_per_ms() * WAITING_MICROS / 1000).min(u32::MAX.into()) } else { 0 }
}
