//! The system calls that read the clocks, and the CPU time that a program has used.
//!
//! Most programs read the real-time and the monotonic clock through the vDSO, which needs no
//! kernel. These calls serve the other clocks, and the programs that do not use the vDSO.

use baton_mem::PAGE_SIZE;
use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::general::*;
use zerocopy::IntoBytes;

use super::Answer;
use crate::caller::Caller;
use crate::clock::NANOS;
use crate::stack::CLOCK_TICKS;

pub fn timespec_of(nanos: u64) -> [u8; size_of::<__kernel_timespec>()] {
    encode!(__kernel_timespec { tv_sec: nanos / NANOS, tv_nsec: nanos % NANOS })
}

impl Caller<'_, '_> {
    /// The monotonic clock, in nanoseconds.
    pub(super) fn now(&self) -> u64 {
        self.clock.nanos(self.host.ticks())
    }

    /// What the clock with this id reads, in nanoseconds.
    pub(super) fn read_clock(&self, id: u32) -> Answer {
        match id {
            CLOCK_REALTIME | CLOCK_REALTIME_COARSE | CLOCK_TAI => {
                Ok(self.clock.epoch.wrapping_add(self.now()))
            }
            CLOCK_MONOTONIC | CLOCK_MONOTONIC_RAW | CLOCK_MONOTONIC_COARSE | CLOCK_BOOTTIME => {
                Ok(self.now())
            }
            CLOCK_PROCESS_CPUTIME_ID | CLOCK_THREAD_CPUTIME_ID => {
                Ok(self.user_time().wrapping_add(self.system_time()))
            }
            _ => Err(EINVAL),
        }
    }

    fn user_time(&self) -> u64 {
        self.clock.nanos(self.context.user_ticks)
    }

    fn system_time(&self) -> u64 {
        self.clock.nanos(self.extra.system_ticks)
    }

    pub(super) fn clock_gettime(&mut self, id: u32, out: u64) -> Answer {
        self.put(out, &timespec_of(self.read_clock(id)?))
    }

    pub(super) fn clock_getres(&mut self, id: u32, out: u64) -> Answer {
        self.read_clock(id)?;
        self.put_unless_null(out, &timespec_of(1))
    }

    pub(super) fn gettimeofday(&mut self, out: u64, zone: u64) -> Answer {
        let nanos = self.read_clock(CLOCK_REALTIME)?;
        let time =
            encode!(__kernel_old_timeval { tv_sec: nanos / NANOS, tv_usec: nanos % NANOS / 1000 });
        self.put_unless_null(out, &time)?;
        self.put_unless_null(zone, &[0; size_of::<timezone>()])
    }

    pub(super) fn time(&mut self, out: u64) -> Answer {
        let seconds = self.read_clock(CLOCK_REALTIME)? / NANOS;
        self.put_unless_null(out, seconds.as_bytes()).and(Ok(seconds))
    }

    pub(super) fn times(&mut self, out: u64) -> Answer {
        const TICK: u64 = NANOS / CLOCK_TICKS;
        // The last two are the times of the program's children, and it has none.
        let times = [self.user_time() / TICK, self.system_time() / TICK, 0, 0];
        self.put_unless_null(out, times.as_bytes()).and(Ok(self.now() / TICK))
    }

    /// Reports the program's CPU time and its peak memory. The fields for what Baton does not
    /// count, such as faults and context switches, are 0.
    pub(super) fn getrusage(&mut self, who: i32, out: u64) -> Answer {
        if who == RUSAGE_CHILDREN {
            return self.put(out, &[0; size_of::<rusage>()]);
        } else if !matches!(who as u32, RUSAGE_SELF | RUSAGE_THREAD) {
            return Err(EINVAL);
        }
        let (user, system) = (self.user_time(), self.system_time());
        let usage = encode!(rusage {
            ru_utime.tv_sec: user / NANOS,
            ru_utime.tv_usec: user % NANOS / 1000,
            ru_stime.tv_sec: system / NANOS,
            ru_stime.tv_usec: system % NANOS / 1000,
            ru_maxrss: self.extra.peak_pages.max(self.process.pages).saturating_mul(PAGE_SIZE / 1024),
        });
        self.put(out, &usage)
    }
}
