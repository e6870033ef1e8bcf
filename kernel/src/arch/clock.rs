//! Time, from the CPU's time-stamp counter.
//!
//! The counter keeps running across a kexec, so it can time a hop. Its rate has to be measured against
//! the PC's timer, the PIT. That takes longer than a whole hop, so the result is handed over.

use core::time::Duration;

use spin::Once;

use super::{read_port, write_port};

pub(super) const PIT_HZ: u64 = 1_193_182;
pub(super) const PIT_COMMAND: u16 = 0x43;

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
    // A busy host only ever makes a sample longer.
    *TICKS_PER_MS.call_once(|| (0..3).map_while(|_| sample()).min())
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

/// Counts ticks while the PIT's channel 2 runs down. Its output is read from the PIT itself, since
/// some machines lack the port that shows it too.
fn sample() -> Option<u64> {
    const MS: u64 = 5;
    const CHANNEL_2: u16 = 0x42;
    const ONE_SHOT: u8 = 0xb0;
    const READ_STATUS: u8 = 0xe8;
    const MODE_BITS: u8 = 0x3f;
    const DONE: u8 = 1 << 7;
    const CONTROL: u16 = 0x61;
    const GATE: u8 = 1;
    const GIVE_UP: u64 = 1 << 34;
    let [low, high] = ((PIT_HZ * MS / 1000) as u16).to_le_bytes();
    write_port(CONTROL, GATE);
    write_port(PIT_COMMAND, ONE_SHOT);
    write_port(CHANNEL_2, low);
    let start = now();
    write_port(CHANNEL_2, high);
    while now() - start < GIVE_UP {
        write_port(PIT_COMMAND, READ_STATUS);
        match read_port(CHANNEL_2) {
            status if status & MODE_BITS != ONE_SHOT & MODE_BITS => break,
            status if status & DONE != 0 => return Some(((now() - start) / MS).max(1)),
            _ => {}
        }
    }
    None
}
