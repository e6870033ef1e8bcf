//! Time, from the time-stamp counter. It keeps counting across a kexec.

use core::time::Duration;

use spin::Once;

use super::{read_port, write_port};

pub(super) const PIT_HZ: u64 = 1_193_182;
pub(super) const PIT_COMMAND: u16 = 0x43;

static TICKS_PER_MS: Once<u64> = Once::new();

/// The counter's value.
pub fn now() -> u64 {
    // SAFETY: reading the counter has no effect.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// The time between two values of the counter.
pub fn between(start: u64, end: u64) -> Duration {
    Duration::from_micros(end.saturating_sub(start).saturating_mul(1000) / ticks_per_ms())
}

/// The counter's rate. The first call measures it, unless a predecessor has.
pub fn ticks_per_ms() -> u64 {
    // A busy host only ever makes a sample longer.
    *TICKS_PER_MS.call_once(|| (0..3).map(|_| sample()).min().unwrap_or(0).max(1))
}

/// Takes over a predecessor's measurement.
pub fn inherit(ticks_per_ms: u64) {
    TICKS_PER_MS.call_once(|| ticks_per_ms.max(1));
}

/// Counts ticks while the PIT's channel 2 runs down.
fn sample() -> u64 {
    const MS: u64 = 5;
    const CHANNEL_2: u16 = 0x42;
    const ONE_SHOT: u8 = 0xb0;
    const CONTROL: u16 = 0x61;
    const GATE: u8 = 1;
    const DONE: u8 = 1 << 5;
    const GIVE_UP: u64 = 1 << 30;
    let [low, high] = ((PIT_HZ * MS / 1000) as u16).to_le_bytes();
    write_port(CONTROL, GATE);
    write_port(PIT_COMMAND, ONE_SHOT);
    write_port(CHANNEL_2, low);
    let start = now();
    write_port(CHANNEL_2, high);
    while read_port(CONTROL) & DONE == 0 && now() - start < GIVE_UP {}
    (now() - start) / MS
}
