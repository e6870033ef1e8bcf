//! The watchdog, which turns a hang into a crash.
//!
//! A kernel that hangs raises no fault, and may have interrupts off. So the I/O APIC delivers the
//! periodic interrupt of the real-time clock (RTC) as a non-maskable interrupt (NMI). The net's
//! trap handler counts these ticks down, and treats the last one as a crash.
//!
//! A user can also end a kernel with an NMI from outside, and the handler cannot tell that from a
//! tick. Two NMIs that are pending together arrive as one, and on a slow host two ticks may share
//! one setting of the RTC's flags. So while the RTC ticks, the outside line is delivered as an
//! ordinary interrupt. The local APIC keeps that pending for as long as interrupts are off, and the
//! handler looks for it at each tick.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64};

use baton_boot::acpi;
use baton_mem::progress;
use log::warn;
use spin::Once;

use super::net::Net;
use crate::additions::pc::apic::{self, ACTIVE_LOW, AS_NMI, LATCH_VECTOR, MASKED};
use crate::additions::pc::rtc::{CONTROL, RATE, is_present, read, write};
use crate::arch::{clock, power};

const RTC_IRQ: u8 = 8;
/// The address of the I/O APIC on a PC, which is used if ACPI names none.
const USUAL_IO_APIC: u32 = 0xfec0_0000;
/// The RTC ticks every 125 ms. To make up for lost ticks it may be faster, as with QEMU's
/// `driftfix=slew`, so a tick counts only this many milliseconds after the last that did.
const LEAST_GAP_MS: u64 = 118;
/// The RTC's register of pending interrupts. The RTC ticks again only after it has been read.
const FLAGS: u8 = 0x0c;
const RUNNING_AT_8_HZ: u8 = 0x2d;
const PERIODIC: u8 = 0x40;
/// The bits of the control register that say how the time is kept.
const TIME_FORMAT: u8 = 0x07;

/// After the end of its trial, a kernel has this many seconds to begin an ordinary rollback.
const GRACE_SECONDS: u32 = 2;

/// How many ticks a command may go without progress, or 0 if commands are not watched.
static ALLOWANCE: AtomicU64 = AtomicU64::new(0);
/// Progress gives the kernel more time once it has fewer ticks left than this.
static REFILL_BELOW: AtomicU64 = AtomicU64::new(ticks(1));
/// The time-stamp counter at the end of this kernel's trial, or 0.
static DEADLINE: AtomicU64 = AtomicU64::new(0);
static SPARES_EXTENSION: AtomicBool = AtomicBool::new(false);
static WATCHED: Once<Net> = Once::new();

/// The number of ticks that take at least `seconds`. One is added, because the first tick may come
/// at once.
pub const fn ticks(seconds: u32) -> u64 {
    if seconds == 0 { 0 } else { (seconds as u64 * 1000).div_ceil(LEAST_GAP_MS) + 1 }
}

/// Records in a new net how the RTC's interrupt and the machine's NMI line are wired, according to
/// ACPI.
pub fn learn_wiring(net: Net) {
    if !is_present() {
        warn!("a hang will go unnoticed: the watchdog needs a real-time clock, and there is none");
    }
    let control = net.control();
    let listed = power::with_acpi(|memory, root| acpi::io_apic_pin(memory, root, RTC_IRQ));
    let (io_apic, pin) = listed.flatten().unwrap_or((USUAL_IO_APIC, RTC_IRQ));
    control.io_apic.store(io_apic.into(), Relaxed);
    control.rtc_pin.store(pin.into(), Relaxed);
    if power::with_acpi(|memory, root| acpi::is_irq_active_low(memory, root, RTC_IRQ)) == Some(true)
    {
        control.rtc_wiring.store(ACTIVE_LOW as u16, Relaxed);
    }
    match power::with_acpi(|memory, root| acpi::nmi_line(memory, root, apic::this_cpu())).flatten()
    {
        Some(line) if line.pin != 1 => {
            // Then LINT1 carries something else, which must not be taken for an NMI.
            warn!("an NMI from outside will go unnoticed: the firmware does not have it at LINT1");
            control.nmi_wiring.store(MASKED, Relaxed);
        }
        Some(line) if line.is_active_low => control.nmi_wiring.store(ACTIVE_LOW, Relaxed),
        _ => {}
    }
}

/// Stops the RTC's ticks, and routes its interrupt to the handler of a net that has just become
/// active.
pub fn connect(net: Net) {
    let (control, stopped) = (net.control(), read(CONTROL) & TIME_FORMAT);
    control.rtc_stopped.store(stopped.into(), Relaxed);
    set_least_gap(net);
    write(CONTROL, stopped);
    write(RATE, RUNNING_AT_8_HZ);
    read(FLAGS);
    accept_nmi_line(net, AS_NMI);
    route(net, true);
    listen(net);
}

/// Stops the ticks and masks their line, for a successor that does not expect them.
pub fn disconnect(net: Net) {
    net.control().ticks_left.store(0, Relaxed);
    route(net, false);
    // These reads only pass time, so that a tick that is under way arrives while the handler still
    // takes an NMI for a tick.
    for _ in 0..4 {
        read(CONTROL);
    }
    write(CONTROL, net.control().rtc_stopped.load(Relaxed) as u8);
    read(FLAGS);
    net.control().is_ticking.store(0, Relaxed);
    accept_nmi_line(net, AS_NMI);
}

fn set_least_gap(net: Net) {
    net.control().least_gap.store(clock::ticks_per_ms() * LEAST_GAP_MS, Relaxed);
}

fn route(net: Net, is_on: bool) {
    let (io_apic, pin) = (net.control().io_apic.load(Relaxed), net.control().rtc_pin.load(Relaxed));
    let wiring = u32::from(net.control().rtc_wiring.load(Relaxed));
    apic::route(io_apic as u32, pin as u8, wiring | if is_on { AS_NMI } else { MASKED });
}

/// Chooses how the machine's NMI line is delivered. `delivery` is either [`AS_NMI`] or the vector
/// of an ordinary interrupt.
fn accept_nmi_line(net: Net, delivery: u32) {
    apic::set_lint1(delivery | net.control().nmi_wiring.load(Relaxed));
}

/// Ends the kernel after `ticks` ticks, or never if that is 0.
pub fn watch(net: Net, ticks: u64) {
    net.control().ticks_left.store(ticks, Relaxed);
    if ticks > 0 {
        // If an earlier release has made the net, it has chosen a shorter gap.
        set_least_gap(net);
        accept_nmi_line(net, LATCH_VECTOR.into());
        net.control().is_ticking.store(1, Relaxed);
        // A tick between the two port accesses would send this write to another register. That can
        // happen only if the RTC is ticking already.
        write(CONTROL, net.control().rtc_stopped.load(Relaxed) as u8 | PERIODIC);
    } else if net.control().is_ticking.load(Relaxed) != 0 {
        disconnect(net);
        route(net, true);
    }
}

/// Stops watching the start. From now on `ticks` ticks may pass between two calls of [`pet`].
pub fn watch_commands(net: Net, ticks: u64) {
    ALLOWANCE.store(ticks, Relaxed);
    watch(net, ticks);
    apply_limits(net);
}

/// Sets the end of a trial. Soon after it the kernel is ended, even if it makes progress.
pub fn set_deadline(net: Net, deadline: Option<u64>) {
    DEADLINE.store(deadline.map_or(0, |deadline| deadline.max(clock::now())), Relaxed);
    apply_limits(net);
}

/// Takes away the ticks that reach beyond the deadline, and lets the next progress count.
fn apply_limits(net: Net) {
    net.control().ticks_left.fetch_min(ticks_to_deadline(net).max(1), Relaxed);
    REFILL_BELOW.store(u64::MAX, Relaxed);
}

fn ticks_to_deadline(net: Net) -> u64 {
    // The gap stands in for the clock's rate, which a kernel does not know when it is entered.
    let gap = net.control().least_gap.load(Relaxed).max(1);
    match DEADLINE.load(Relaxed) {
        0 => u64::MAX,
        deadline => {
            let end = deadline.saturating_add(ticks(GRACE_SECONDS).saturating_mul(gap));
            end.saturating_sub(clock::now()) / gap
        }
    }
}

/// Lets the RTC tick again if it has stopped. It waits for each tick to be acknowledged, and one is
/// not if a fault cuts its handler short.
pub fn revive(net: Net) {
    let control = net.control();
    let silence = clock::now().saturating_sub(control.last_tick.load(Relaxed));
    if control.is_ticking.load(Relaxed) != 0 && silence / 4 > control.least_gap.load(Relaxed) {
        read(FLAGS);
    }
}

/// Chooses whether [`Pause::for_extension`] has an effect.
pub fn spare_extension(is_spared: bool) {
    SPARES_EXTENSION.store(is_spared, Relaxed);
}

/// While this lives, the watchdog counts no ticks. An NMI from outside still ends the kernel.
pub struct Pause {
    ticks_left: u64,
}

impl Pause {
    /// Pauses the watchdog, unless the extension's code is to be watched.
    pub fn for_extension() -> Option<Self> {
        let net = WATCHED.get().filter(|_| SPARES_EXTENSION.load(Relaxed))?;
        Some(Self { ticks_left: net.control().ticks_left.swap(0, Relaxed) })
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        if let Some(net) = WATCHED.get() {
            net.control().ticks_left.store(self.ticks_left, Relaxed);
        }
    }
}

/// Makes every report of progress call [`pet`]. The net has to be active.
pub fn listen(net: Net) {
    WATCHED.call_once(|| net);
    progress::listen(pet);
}

/// Tells the watchdog that the kernel is alive. A command gets its whole allowance again, and a
/// start gets at least another second.
pub fn pet() {
    let Some(net) = WATCHED.get() else { return };
    if (1..REFILL_BELOW.load(Relaxed)).contains(&net.control().ticks_left.load(Relaxed)) {
        refill(*net);
    }
}

/// This runs at most once for each tick, however often progress is noted.
#[cold]
fn refill(net: Net) {
    let allowed = ALLOWANCE.load(Relaxed).max(ticks(1)).min(ticks_to_deadline(net));
    REFILL_BELOW.store(allowed, Relaxed);
    net.control().ticks_left.fetch_max(allowed, Relaxed);
}
