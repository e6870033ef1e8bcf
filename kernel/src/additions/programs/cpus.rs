//! Starting, waking and stopping the other CPUs.
//!
//! A program can run through a hop only on a CPU that takes no part in the kexec. Such a CPU starts
//! in real mode, passes through a *trampoline* in low memory that switches to long mode, and then
//! stays in the runner. It runs no other code of the kernel.

use core::arch::global_asm;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use baton_boot::paging::{Access, PageTables};
use baton_boot::{BootParams, E820Entry, acpi};
use baton_mem::{AllocError, PAGE_SIZE, Span, progress};
use baton_programs::Region;
use baton_programs::format::{ADDRESS, Cpu, MAX_CPUS, state, waiting};
use log::warn;
use x86_64::registers::control::{Cr0, Cr4, EferFlags};

use super::runner::{self, WAKE_VECTOR};
use crate::additions::pc::apic;
use crate::arch::apic::timer_counts;
use crate::arch::{clock, paging, power};

/// The pages for the trampoline and its page tables. No allocator manages them, and the safety net
/// lies above them.
const LOW_PAGES: Span = Span::covering(0x8000, 0x5000).unwrap();
const PATIENCE: Duration = Duration::from_secs(20);
const TURN: Duration = Duration::from_millis(10);

global_asm!(include_str!("trampoline.s"), page = const LOW_PAGES.addr(), runner = const ADDRESS, options(att_syntax));

unsafe extern "C" {
    safe static cpu_trampoline: [u8; 0];
    safe static cpu_trampoline_end: [u8; 0];
}

/// Polls `is_done` for at most `patience`, and returns whether it came true.
pub fn wait_until(patience: Duration, is_done: &mut dyn FnMut() -> bool) -> bool {
    let start = clock::now();
    while !is_done() {
        progress::note();
        if clock::between(start, clock::now()) > patience {
            return is_done();
        }
    }
    true
}

/// Starts the other CPUs that ACPI lists, and sends them to the runner in `region`. None of them
/// may be using that region yet.
pub fn start(region: &Region, firmware: &BootParams) {
    let (shared, kernel_id) = (region.shared(), apic::this_cpu());
    shared.kernel_apic.store(kernel_id.into(), SeqCst);
    let ids = power::with_acpi(acpi::apic_ids).unwrap_or_default();
    let mut others = ids.into_iter().filter(|id| *id != kernel_id).take(MAX_CPUS - 1).peekable();
    let Some(words) = others.peek().and_then(|_| write_trampoline(region, firmware)) else {
        return;
    };
    shared.turn.store(timer_counts(TURN), SeqCst);
    shared.is_closing.store(0, SeqCst);
    for id in others {
        let number = region.other_cpus().count() + 1;
        let cpu = region.cpu(number);
        runner::describe_cpu(region, number);
        cpu.apic.store(id.into(), SeqCst);
        cpu.is_up.store(0, SeqCst);
        cpu.has_program.store(0, SeqCst);
        cpu.is_timed.store(0, SeqCst);
        region.additions().waiting[number].store(waiting::NO, SeqCst);
        // SAFETY: this is the last of the trampoline's five words, and no CPU is reading it.
        unsafe { words.add(4).write_volatile(runner::address_of_cpu(number)) };
        apic::send(Some(id), apic::INIT);
        // A CPU may miss the first request to start.
        let is_up =
            [TURN, TURN / 10, PATIENCE].into_iter().enumerate().any(|(attempt, patience)| {
                if attempt > 0 {
                    apic::send(Some(id), apic::STARTUP | LOW_PAGES.start().number() as u32);
                }
                wait_until(patience, &mut || cpu.is_up.load(SeqCst) != 0)
            });
        if is_up {
            shared.other_cpus.store(number as u64, SeqCst);
        } else {
            apic::send(Some(id), apic::INIT);
            warn!("the CPU with the APIC id {id} does not start");
        }
    }
}

/// Copies the trampoline to low memory, and builds its page tables. Returns the address of the five
/// words that it reads: CR0, CR3, CR4, EFER, and the page of the CPU that is to start.
fn write_trampoline(region: &Region, firmware: &BootParams) -> Option<*mut u64> {
    let is_ram = |entry: &E820Entry| {
        Span::inside(entry.addr.get(), entry.size.get())
            .is_some_and(|span| span.contains(LOW_PAGES))
    };
    if !firmware.e820().iter().any(|entry| entry.kind == E820Entry::RAM && is_ram(entry)) {
        warn!("programs run on one CPU: the others need RAM at {LOW_PAGES} to start");
        return None;
    }
    runner::prepare_this_cpu();
    let (mut pages, (index, link)) = (LOW_PAGES.frames().skip(1), region.link());
    let mut source = || pages.next().ok_or(AllocError::OutOfMemory);
    let (code, len) = (
        LOW_PAGES.addr() as *mut u8,
        cpu_trampoline_end.as_ptr().addr() - cpu_trampoline.as_ptr().addr(),
    );
    // SAFETY: the pages are identity-mapped RAM that nothing else uses.
    unsafe {
        let mut tables = PageTables::new(paging::mode(), 0, &mut source).ok()?;
        tables.map(0, Span::covering(0, 512 * PAGE_SIZE)?, Access::Boot, &mut source).ok()?;
        *runner::table_of_level_4(tables.root()).add(index) = link;
        code.copy_from_nonoverlapping(cpu_trampoline.as_ptr(), len);
        let (words, efer) =
            (code.cast::<u64>().add(1), EferFlags::LONG_MODE_ENABLE | EferFlags::NO_EXECUTE_ENABLE);
        words.cast::<[u64; 4]>().write([
            Cr0::read_raw(),
            tables.root(),
            Cr4::read_raw(),
            efer.bits(),
        ]);
        Some(words)
    }
}

/// Wakes an idle CPU for each program that is ready.
pub fn wake(region: &Region) {
    let ready =
        region.shared().states.iter().filter(|state| state.load(SeqCst) == state::READY).count();
    for _ in 0..ready.min(MAX_CPUS) {
        wake_one(region);
    }
}

pub fn wake_one(region: &Region) {
    if let Some(cpu) = region.other_cpus().find(|cpu| cpu.is_idle.swap(0, SeqCst) != 0) {
        apic::send(Some(cpu.apic.load(SeqCst) as u8), WAKE_VECTOR.into());
    }
}

/// Whether the other CPUs are still in the runner. A CPU there overwrites its `is_idle` after each
/// interrupt, so this puts a marker there and sends one.
pub fn are_alive(region: &Region) -> bool {
    const ASKED: u64 = 2;
    for cpu in region.other_cpus() {
        cpu.is_idle.store(ASKED, SeqCst);
        apic::send(Some(cpu.apic.load(SeqCst) as u8), WAKE_VECTOR.into());
    }
    let has_answered = |cpu: &Cpu| cpu.is_idle.load(SeqCst) != ASKED;
    wait_until(PATIENCE / 10, &mut || region.other_cpus().all(has_answered))
}

/// Leaves every other CPU as the boot protocol expects it: waiting to be started.
pub fn stop(region: Option<&Region>) {
    if let Some(region) = region {
        if region.other_cpus().next().is_none() {
            return;
        }
        // A reset takes effect only some time later, so the CPUs are first asked to stop touching
        // memory.
        region.shared().is_closing.store(1, SeqCst);
        apic::send(None, WAKE_VECTOR.into());
        wait_until(PATIENCE, &mut || region.other_cpus().all(|cpu| cpu.is_up.load(SeqCst) == 0));
    }
    apic::send(None, apic::INIT);
    if let Some(region) = region {
        region.shared().other_cpus.store(0, SeqCst);
    }
    wait_until(if region.is_some() { TURN } else { 10 * TURN }, &mut || false);
    // The next kernel would not expect a wake-up interrupt that is still pending.
    apic::drain();
}
