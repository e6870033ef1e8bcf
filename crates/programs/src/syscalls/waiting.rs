//! The system calls that wait.
//!
//! A program has one thread, gets no signal from outside, and has no descriptor that blocks. So
//! nothing that it could wait for can happen meanwhile. Each call knows its answer at once, and the
//! program only sleeps until its time is up. That leaves no unfinished call to hand over.

use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use zerocopy::IntoBytes;

use super::transfer::Buffer;
use super::{Answer, Errno};
use crate::caller::Caller;
use crate::clock::NANOS;
use crate::next::Next;
use crate::process_extra::MAX_DESCRIPTORS;

/// The unit of the field after the seconds. Apart from that, a `timeval` and a `timespec` have the
/// same layout.
#[derive(Clone, Copy)]
pub enum Unit {
    Micros,
    Nanos,
}

const TIME_SIZE: usize = size_of::<__kernel_timespec>();

impl Caller<'_, '_> {
    /// The time at `addr`, in nanoseconds.
    fn get_time(&mut self, addr: u64, unit: Unit) -> Answer {
        let time: [u8; TIME_SIZE] = self.get(addr)?;
        let seconds = field!(time, __kernel_timespec, tv_sec);
        let nanos = match (field!(time, __kernel_timespec, tv_nsec), unit) {
            (micros, Unit::Micros) if micros as i64 >= 0 => micros.saturating_mul(1000),
            (nanos @ ..NANOS, Unit::Nanos) => nanos,
            _ => return Err(EINVAL),
        };
        if (seconds as i64) < 0 {
            return Err(EINVAL);
        }
        Ok(seconds.saturating_mul(NANOS).saturating_add(nanos))
    }

    /// Reads a time-out, in nanoseconds. A null pointer gives `None`, which means for ever.
    fn get_time_out(&mut self, addr: u64, unit: Unit) -> Result<Option<u64>, Errno> {
        (addr != 0).then(|| self.get_time(addr, unit)).transpose()
    }

    /// Lets the program sleep for this many nanoseconds, or for ever if that is `None`.
    pub(super) fn sleep_for(&mut self, nanos: Option<u64>) -> Answer {
        if nanos != Some(0) {
            self.next = Next::SleepUntil(self.now().saturating_add(nanos.unwrap_or(u64::MAX)));
        }
        Ok(0)
    }

    pub(super) fn clock_nanosleep(&mut self, clock: u32, flags: u32, time: u64) -> Answer {
        let now = self.read_clock(clock)?;
        if !matches!(clock, CLOCK_REALTIME | CLOCK_MONOTONIC | CLOCK_BOOTTIME | CLOCK_TAI) {
            return Err(EOPNOTSUPP);
        }
        let time = self.get_time(time, Unit::Nanos)?;
        let origin = if flags & TIMER_ABSTIME != 0 { now } else { 0 };
        self.sleep_for(Some(time.saturating_sub(origin)))
    }

    pub(super) fn poll(&mut self, list: u64, count: u32, time_out: Option<u64>) -> Answer {
        const ALWAYS: u32 = POLLIN | POLLOUT | POLLRDNORM | POLLWRNORM;
        if count as usize > MAX_DESCRIPTORS {
            return Err(EINVAL);
        }
        let mut ready = 0;
        for index in 0..u64::from(count) {
            let addr = list.wrapping_add(index * size_of::<pollfd>() as u64);
            let entry: [u8; size_of::<pollfd>()] = self.get(addr)?;
            let (fd, events) = (field!(entry, pollfd, fd), field!(entry, pollfd, events));
            let found = match self.opened_as(fd) {
                _ if (fd as i32) < 0 => 0,
                Ok(_) => events as u32 & ALWAYS,
                Err(_) => POLLNVAL,
            };
            self.put(addr, &encode!(pollfd { fd: fd, events: events, revents: found }))?;
            ready += u64::from(found != 0);
        }
        if ready > 0 { Ok(ready) } else { self.sleep_for(time_out) }
    }

    pub(super) fn ppoll(&mut self, list: u64, count: u32, time: u64) -> Answer {
        let time_out = self.get_time_out(time, Unit::Nanos)?;
        let ready = self.poll(list, count, time_out)?;
        self.zero_time_left(time, ready)
    }

    /// `mask` points to two words: the address and the size of a set of signals.
    pub(super) fn pselect(&mut self, count: i32, sets: [u64; 3], time: u64, mask: u64) -> Answer {
        let bytes: [u8; 16] = if mask == 0 { [0; 16] } else { self.get(mask)? };
        let [addr, len]: [u64; 2] = zerocopy::transmute!(bytes);
        self.with_mask(Buffer { addr, len }, &|it| it.select(count, sets, time, Unit::Nanos))
    }

    /// `sets` are the addresses of the descriptor sets for reading, for writing and for exceptions.
    pub(super) fn select(&mut self, count: i32, sets: [u64; 3], time: u64, unit: Unit) -> Answer {
        let time_out = self.get_time_out(time, unit)?;
        let count = u64::try_from(count).or(Err(EINVAL))?.min(MAX_DESCRIPTORS as u64);
        let mut asked = [[0; MAX_DESCRIPTORS / 64]; 3];
        let words = count.div_ceil(64) as usize;
        for (set, asked) in sets.into_iter().zip(&mut asked).filter(|(set, _)| *set != 0) {
            for fd in 0..count {
                let [byte] = self.get(set.wrapping_add(fd / 8))?;
                if byte >> (fd % 8) & 1 != 0 {
                    self.opened_as(fd)?;
                    asked[fd as usize / 64] |= 1u64 << (fd % 64);
                }
            }
        }
        // Every descriptor is ready to be read and written, and none has an exception.
        asked[2].fill(0);
        for (set, found) in sets.into_iter().zip(&asked) {
            self.put_unless_null(set, found[..words].as_bytes())?;
        }
        let ready = asked.as_flattened().iter().map(|word| u64::from(word.count_ones())).sum();
        if ready == 0 {
            self.sleep_for(time_out)?;
        }
        self.zero_time_left(time, ready)
    }

    /// Returns `ready`, the number of ready descriptors. If that is 0, the whole time-out will
    /// pass, so the time left at `time` becomes zero.
    fn zero_time_left(&mut self, time: u64, ready: u64) -> Answer {
        if ready == 0 {
            // As in Linux, it is no error if the time lies in read-only memory.
            let _ = self.put_unless_null(time, &[0; TIME_SIZE]);
        }
        Ok(ready)
    }

    pub(super) fn futex(
        &mut self,
        addr: u64,
        operation: u32,
        value: u32,
        time: u64,
        mask: u32,
    ) -> Answer {
        let command = operation & FUTEX_CMD_MASK as u32;
        let is_realtime = operation & FUTEX_CLOCK_REALTIME != 0;
        let origin = match command {
            FUTEX_WAIT_BITSET if is_realtime => self.read_clock(CLOCK_REALTIME)?,
            FUTEX_WAIT_BITSET => self.now(),
            FUTEX_WAIT | FUTEX_WAKE | FUTEX_WAKE_BITSET if !is_realtime => 0,
            _ => return Err(ENOSYS),
        };
        if !addr.is_multiple_of(4)
            || (mask == 0 && matches!(command, FUTEX_WAIT_BITSET | FUTEX_WAKE_BITSET))
        {
            return Err(EINVAL);
        } else if matches!(command, FUTEX_WAKE | FUTEX_WAKE_BITSET) {
            // There is no other thread to wake. As in Linux, a private futex fails only for an
            // impossible address, and a shared one has to be readable.
            if operation & FUTEX_PRIVATE_FLAG == 0 || addr >= 1 << 47 {
                self.get::<4>(addr)?;
            }
            return Ok(0);
        }
        let time_out = self.get_time_out(time, Unit::Nanos)?;
        if u32::from_le_bytes(self.get(addr)?) != value {
            return Err(EAGAIN);
        }
        self.sleep_for(time_out.map(|time| time.saturating_sub(origin)))?;
        Err(ETIMEDOUT)
    }
}
