//! Turning the time-stamp counter into nanoseconds.
//!
//! A program's clocks must not jump at a hop. The counter keeps running, and its rate and epoch lie
//! in the table, so every kernel computes the same time. So does the vDSO, from the same two
//! numbers.
#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use crate::format::Shared;

pub const NANOS: u64 = 1_000_000_000;

#[derive(Clone, Copy)]
pub struct Clock {
    /// The nanoseconds in 2^32 ticks.
    pub rate: u64,
    /// The Unix time at which the monotonic clock read 0, in nanoseconds.
    pub epoch: u64,
}

impl Clock {
    pub fn of(shared: &Shared) -> Self {
        // The rate is rounded up, so that no program of version 1 sees its clock go back.
        let rate = (1_000_000u64 << 32).div_ceil(shared.ticks_per_ms.load(Relaxed).max(1));
        Self { rate, epoch: shared.epoch.load(Relaxed) }
    }

    /// Converts `ticks` to nanoseconds. For the present value of the counter, that is the monotonic
    /// clock.
    pub fn nanos(self, ticks: u64) -> u64 {
        ((u128::from(ticks) * u128::from(self.rate)) >> 32) as u64
    }
}
