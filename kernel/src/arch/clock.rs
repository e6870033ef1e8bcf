//! Time, from the CPU's time-stamp counter.
//!
//! The counter keeps running across a kexec, so it can time a hop. Its rate has to be measured against
//! a timer, usually the PC's PIT. That takes longer than a whole hop, so the result is handed over.

use core::time::Duration;

use baton_boot::power::timer_port;
use spin::Once;
use x86_64::instructions::port::Port;

use super::{power, read_port, write_port};

pub(super) const PIT_HZ: u64 = 1_193_182;
pub(super) const PIT_COMMAND: u16 = 0x43;
const CHANNEL_2: u16 = 0x42;
const ONE_SHOT: u8 = 0xb0;

static TICKS_PER_MS: Once<Option<u64>> = Once::new();

/// The counter's value.
pub fn now() -> u64 {
    // SAFETY: reading the counter has no effect.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// The time between two values of the counter.
pub fn between(start: u64, end: u64) -> Duration {
    Duration::from_micros(end.saturating_sub(start).saturating_mul(1000) / ticks_per_ms())
}

/// The counter's rate, if there is a timer to measure it by. The first call does that, unless a
/// predecessor has.
pub fn measured_ticks_per_ms() -> Option<u64> {
    *TICKS_PER_MS.call_once(|| {
        let ticks = measure(PIT_HZ, &start_pit, &read_pit).or_else(measure_by_acpi);
        if ticks.is_none() {
            log::warn!("all times are guesses: the machine has neither a PIT nor ACPI's timer");
        }
        ticks
    })
}

/// The counter's rate, or a guess that is good enough for time-outs if it cannot be measured.
pub fn ticks_per_ms() -> u64 {
    measured_ticks_per_ms().unwrap_or(3_000_000)
}

/// Takes over a predecessor's measurement, unless it is slower than any CPU counts.
pub fn inherit(ticks_per_ms: u64) {
    if ticks_per_ms >= 100_000 {
        TICKS_PER_MS.call_once(|| Some(ticks_per_ms));
    }
}

/// Measures the counter against a timer that counts `hz` times a second. `restart` starts that
/// timer, and `read` says how far it has counted since, or `None` once it has run over.
///
/// A busy host can stop a virtual machine at any instruction. So each reading of the timer stands
/// between two of the counter, and counts only if those are close enough for an error of 0.05%.
fn measure(hz: u64, restart: &dyn Fn(), read: &dyn Fn() -> Option<u64>) -> Option<u64> {
    struct Reading {
        time: u64,
        count: u64,
        error: u64,
    }
    let reading = || {
        let (before, count, after) = (now(), read()?, now());
        Some(Reading { time: before.midpoint(after), count, error: after.checked_sub(before)? / 2 })
    };
    let attempt = |precision: u64| {
        restart();
        // An emulator is slow the first time that it runs some code.
        let first = reading().and(reading())?;
        // A timer that stands still must not hang the boot.
        while now().wrapping_sub(first.time) < 1 << 28 {
            let last = reading()?;
            let (ticks, counts) =
                (last.time.checked_sub(first.time)?, last.count.checked_sub(first.count)?);
            if counts > hz / 100 && (first.error + last.error) * precision < ticks {
                return Some((ticks * hz / counts / 1000).max(1));
            }
        }
        None
    };
    let within = |precision: u64| (0..12).find_map(|_| attempt(precision));
    // Some hypervisors take so long for each reading that less has to do.
    within(2000).or_else(|| {
        within(100).inspect(|_| log::warn!("all times may be off by 1%: the timer is slow to read"))
    })
}

/// ACPI's timer never stops. Its 24 bits run over in under five seconds, which spoils one attempt.
fn measure_by_acpi() -> Option<u64> {
    let port = power::with_acpi(timer_port)??;
    // SAFETY: the firmware has named the port, and reading it has no effect.
    let read = || Some(u64::from(unsafe { Port::<u32>::new(port).read() } & 0xff_ffff));
    measure(3 * PIT_HZ, &|| {}, &read)
}

pub(super) fn has_pit() -> bool {
    (0..3).any(|_| {
        start_pit();
        read_pit().is_some()
    })
}

/// Lets the PIT's channel 2 run down once, which takes 55 ms.
fn start_pit() {
    const CONTROL: u16 = 0x61;
    const GATE: u8 = 1;
    write_port(CONTROL, GATE);
    write_port(PIT_COMMAND, ONE_SHOT);
    write_port(CHANNEL_2, 0xff);
    write_port(CHANNEL_2, 0xff);
}

/// How far the PIT has counted, unless it has run down or is not there.
fn read_pit() -> Option<u64> {
    const READ_STATUS_AND_COUNT: u8 = 0xc8;
    const DONE_AND_MODE: u8 = 0xbf;
    write_port(PIT_COMMAND, READ_STATUS_AND_COUNT);
    let [status, low, high] = [(); 3].map(|()| read_port(CHANNEL_2));
    let count = u16::MAX - u16::from_le_bytes([low, high]);
    (status & DONE_AND_MODE == ONE_SHOT & !0x80).then_some(count.into())
}
