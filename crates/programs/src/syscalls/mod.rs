//! Linux's system calls, as far as a program with one thread needs them.
#![forbid(unsafe_code)]

mod files;
mod memory;

use core::sync::atomic::Ordering::Relaxed;

use zerocopy::IntoBytes;

use crate::format::{ADDRESS, Context, Process, Shared};
use crate::space::{Space, WRITE};

const EBADF: Errno = Errno(9);
const ENOMEM: Errno = Errno(12);
const EFAULT: Errno = Errno(14);
const EINVAL: Errno = Errno(22);
const ENOSYS: Errno = Errno(38);
const NANOS: u64 = 1_000_000_000;
/// The most that one call reads or writes, so that the shell and the other programs get their turn.
const MAX_TRANSFER: u64 = 1 << 20;

#[derive(Clone, Copy)]
struct Errno(u64);

type Answer = Result<u64, Errno>;

/// What becomes of a program after a trap.
#[derive(Clone, Copy)]
pub enum Next {
    Run,
    SleepUntil(u64),
    End(u8),
}

/// The monotonic clock, in nanoseconds.
#[derive(Clone, Copy)]
pub struct Clock {
    pub now: u64,
    epoch: u64,
}

impl Clock {
    pub fn read(shared: &Shared, ticks: u64) -> Self {
        let now =
            u128::from(ticks) * 1_000_000 / u128::from(shared.ticks_per_ms.load(Relaxed).max(1));
        Self { now: now as u64, epoch: shared.epoch.load(Relaxed) }
    }

    /// What the clock with this id read when the monotonic one read 0.
    fn origin(self, id: u64) -> Answer {
        match id as u32 {
            0 | 5 | 11 => Ok(self.epoch),
            1..=7 => Ok(0),
            _ => Err(EINVAL),
        }
    }
}

/// One system call in the making.
pub struct Call<'a, 'b> {
    pub context: &'a mut Context,
    pub space: &'a mut Space<'b>,
    pub process: &'a mut Process,
    pub clock: Clock,
    pub next: Next,
}

impl Call<'_, '_> {
    /// Answers the call that the registers describe, and steps over its instruction.
    pub fn run(mut self) -> Next {
        let [number, _, _, third, second, first, _, fifth, sixth, fourth, ..] =
            self.context.registers;
        let answer = self.answer(number, [first, second, third, fourth, fifth, sixth]);
        self.context.registers[0] = answer.unwrap_or_else(|Errno(code)| code.wrapping_neg());
        self.context.rip += 2;
        self.next
    }

    fn answer(&mut self, number: u64, [a, b, c, d, ..]: [u64; 6]) -> Answer {
        match number {
            0 => self.read(a, b, c, None),
            1 => self.write(a, b, c),
            2 => self.open(a, b),
            3 => self.close(a),
            4 | 6 => self.stat_path(a, b),
            5 => self.stat(a, b),
            7 => self.poll(a, b),
            8 => self.seek(a, b, c),
            9 => self.mmap(a, b, c, d),
            10 => self.mprotect(a, b, c),
            11 => self.munmap(a, b),
            12 => Ok(self.brk(a)),
            16 => self.ioctl(a, b, c),
            17 => self.read(a, b, c, Some(d)),
            19 => self.each_buffer(b, c, &|call, addr, len| call.read(a, addr, len, None)),
            20 => self.each_buffer(b, c, &|call, addr, len| call.write(a, addr, len)),
            72 => self.fcntl(a, b),
            257 => self.open(b, c),
            262 if self.space.read(b) == Some([0]) => self.stat(a, c),
            262 => self.stat_path(b, c),

            35 => self.sleep(1, false, a),
            230 => self.sleep(a, b & 1 != 0, c),
            96 => self
                .time(0)
                .and_then(|time| self.put_unless_null(a, &[time / NANOS, time % NANOS / 1000])),
            201 => self
                .time(0)
                .and_then(|time| self.put_unless_null(a, &[time / NANOS]).and(Ok(time / NANOS))),
            228 => self.time(a).and_then(|time| self.put(b, &[time / NANOS, time % NANOS])),
            229 => self.time(a).and_then(|_| self.put_unless_null(b, &[0, 1])),

            60 | 231 => {
                self.next = Next::End(a as u8);
                Ok(0)
            }
            // arch_prctl: the base of thread-local storage.
            158 if a == 0x1002 && b < ADDRESS => {
                self.context.fs_base = b;
                Ok(0)
            }
            158 if a == 0x1003 => self.put(b, &[self.context.fs_base]),
            158 => Err(EINVAL),
            318 => self.random(a, b),
            // getpid, gettid, set_tid_address.
            39 | 186 | 218 => Ok(self.process.id),
            // sched_yield, and the ids of user and group.
            24 | 102 | 104 | 107 | 108 => Ok(0),
            // Libraries end a program if these fail. No signal comes, and a futex has nobody to wake.
            13 => self.put_unless_null(c, &[0; 4]),
            14 => self.put_unless_null(c, &[0]),
            202 if b & 0x7f == 1 => Ok(0),
            _ => Err(ENOSYS),
        }
    }

    fn put(&mut self, addr: u64, words: &[u64]) -> Answer {
        self.space.write(addr, words.as_bytes()).map(|()| 0).ok_or(EFAULT)
    }

    fn put_unless_null(&mut self, addr: u64, words: &[u64]) -> Answer {
        if addr == 0 { Ok(0) } else { self.put(addr, words) }
    }

    fn get_pair(&mut self, addr: u64) -> Result<[u64; 2], Errno> {
        Ok(zerocopy::transmute!(self.space.read::<16>(addr).ok_or(EFAULT)?))
    }

    fn time(&self, clock: u64) -> Answer {
        Ok(self.clock.origin(clock)?.wrapping_add(self.clock.now))
    }

    fn sleep(&mut self, clock: u64, is_absolute: bool, request: u64) -> Answer {
        let (origin, [seconds, nanos]) = (self.clock.origin(clock)?, self.get_pair(request)?);
        if seconds >> 63 != 0 || nanos >= NANOS {
            return Err(EINVAL);
        }
        let time = seconds.saturating_mul(NANOS).saturating_add(nanos);
        self.next = Next::SleepUntil(if is_absolute {
            time.saturating_sub(origin)
        } else {
            time.saturating_add(self.clock.now)
        });
        Ok(0)
    }

    /// Good enough to seed a hash table, and not for secrets.
    fn random(&mut self, addr: u64, len: u64) -> Answer {
        let (len, mut state) = (len.min(MAX_TRANSFER), self.clock.now);
        let mut fill = |byte: &mut u8| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            *byte = (state >> 56) as u8;
        };
        self.space
            .visit(addr, len, WRITE, &mut |_, piece| {
                for byte in piece {
                    fill(byte);
                }
            })
            .map(|()| len)
            .ok_or(EFAULT)
    }
}
