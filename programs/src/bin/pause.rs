//! `pause MILLISECONDS` spins for that long, and prints the longest time for which it did not run.
//! It reads the time-stamp counter, since a system call would wait for the kernel.
#![no_std]
#![no_main]

#[path = "../linux.rs"]
mod linux;

fn ticks() -> u64 {
    // SAFETY: reading the counter has no effect.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// The monotonic clock in microseconds, and the counter.
fn both_clocks() -> (u64, u64) {
    let mut time = [0; 2];
    linux::call(228, [1, time.as_mut_ptr() as u64, 0]);
    (time[0] * 1_000_000 + time[1] / 1000, ticks())
}

fn main(milliseconds: u64) {
    let before = both_clocks();
    linux::sleep(100);
    let after = both_clocks();
    let ticks_per_us = ((after.1 - before.1) / (after.0 - before.0).max(1)).max(1);
    linux::print("spinning for ms: ", milliseconds);
    let (mut last, mut longest) = (ticks(), 0);
    let end = last.saturating_add(milliseconds.saturating_mul(1000 * ticks_per_us));
    while last < end {
        let now = ticks();
        (last, longest) = (now, longest.max(now - last));
    }
    linux::print("longest pause in us: ", longest / ticks_per_us);
}
