//! Linux's system calls, as far as a program with one thread needs them.
//!
//! Programs are not built for Baton, and their C libraries act on what a call returns. So each call
//! does what Linux does, or fails with the error that makes a C library fall back or say so. None
//! invents a success.
#![forbid(unsafe_code)]

#[macro_use]
mod layout;

mod descriptors;
mod directory;
mod memory;
mod paths;
mod pseudo_devices;
mod remap;
mod signals;
mod special;
mod system;
mod time;
mod transfer;
mod waiting;

use linux_raw_sys::errno::{EFAULT, ENOSYS};
use linux_raw_sys::general::*;

use self::transfer::Buffer;
use self::waiting::Unit;
use crate::caller::Caller;
use crate::next::{End, Next};

type Errno = u32;
type Answer = Result<u64, Errno>;

/// The `dir` argument that stands for the working directory, for the calls that take no such
/// argument.
const HERE: u64 = AT_FDCWD as u64;

/// Answers the system call that the program's registers describe.
#[expect(non_upper_case_globals, reason = "they are Linux's names")]
pub fn run(caller: &mut Caller<'_, '_>) -> Next {
    let [rax, _, _, rdx, rsi, rdi, _, r8, r9, r10, ..] = caller.context.registers;
    let answer = caller.dispatch(rax as u32, [rdi, rsi, rdx, r10, r8, r9]);
    if matches!(
        rax as u32,
        __NR_close
            | __NR_dup2
            | __NR_dup3
            | __NR_open
            | __NR_openat
            | __NR_mmap
            | __NR_mremap
            | __NR_munmap
    ) {
        caller.close_unused_special_files();
    }
    if answer == Err(EFAULT) && caller.space.lacks_stack {
        return caller.wait_for_memory();
    }
    // Only a finished call gets its result, and has the instruction pointer moved past `syscall`.
    // Any other is made again. That includes one that ends the program, since the end may be put
    // off.
    if matches!(caller.next, Next::Run | Next::SleepUntil(_)) {
        caller.context.registers[0] =
            answer.unwrap_or_else(|errno| u64::from(errno).wrapping_neg());
        caller.context.rip += 2;
    }
    caller.next
}

impl Caller<'_, '_> {
    #[expect(non_upper_case_globals, reason = "they are Linux's names")]
    fn dispatch(&mut self, number: u32, args: [u64; 6]) -> Answer {
        match (number, args) {
            (__NR_read, [fd, addr, len, ..]) => self.read(fd, Buffer { addr, len }, None),
            (__NR_pread64, [fd, addr, len, at, ..]) => {
                self.read(fd, Buffer { addr, len }, Some(at))
            }
            (__NR_readv, [fd, list, count, ..]) => self.readv(fd, list, count),
            (__NR_write, [fd, addr, len, ..]) => self.write(fd, Buffer { addr, len }, None),
            (__NR_pwrite64, [fd, addr, len, at, ..]) => {
                self.write(fd, Buffer { addr, len }, Some(at))
            }
            (__NR_writev, [fd, list, count, ..]) => self.writev(fd, list, count),
            (__NR_lseek, [fd, distance, whence, ..]) => {
                self.lseek(fd, distance as i64, whence as u32)
            }

            (__NR_close, [fd, ..]) => self.close(fd),
            (__NR_dup, [fd, ..]) => self.dup(fd, 0, false),
            (__NR_dup2, [fd, new, ..]) => self.dup2(fd, new),
            (__NR_dup3, [fd, new, flags, ..]) => self.dup3(fd, new, flags as u32),
            (__NR_fcntl, [fd, command, value, ..]) => self.fcntl(fd, command as u32, value),
            (__NR_ioctl, [fd, request, value, ..]) => self.ioctl(fd, request as u32, value),

            (__NR_open, [path, flags, ..]) => self.openat(HERE, path, flags as u32),
            (__NR_openat, [dir, path, flags, ..]) => self.openat(dir, path, flags as u32),
            (__NR_stat | __NR_lstat, [path, out, ..]) => self.fstatat(HERE, path, out, 0),
            (__NR_fstat, [fd, out, ..]) => self.fstat(fd, out),
            (__NR_newfstatat, [dir, path, out, flags, ..]) => {
                self.fstatat(dir, path, out, flags as u32)
            }
            (__NR_access, [path, mode, ..]) => self.faccessat(HERE, path, mode as u32),
            (__NR_faccessat, [dir, path, mode, ..]) => self.faccessat(dir, path, mode as u32),
            (__NR_readlink, [path, _, len, ..]) => self.readlinkat(HERE, path, len as i32),
            (__NR_readlinkat, [dir, path, _, len, ..]) => self.readlinkat(dir, path, len as i32),
            (__NR_getdents64, [fd, buffer, len, ..]) => self.getdents(fd, buffer, len as u32),
            (__NR_getcwd, [buffer, len, ..]) => self.getcwd(buffer, len),
            (__NR_chdir, [path, ..]) => self.chdir(path),
            (__NR_fchdir, [fd, ..]) => self.fchdir(fd),

            (__NR_brk, [end, ..]) => Ok(self.brk(end)),
            (__NR_mmap, [addr, len, access, flags, fd, offset]) => {
                self.mmap(addr, len, access as u32, flags as u32, fd, offset)
            }
            (__NR_mremap, [addr, old_len, len, flags, target, _]) => {
                self.mremap(addr, old_len, len, flags, target)
            }
            (__NR_munmap, [addr, len, ..]) => self.munmap(addr, len),
            (__NR_mprotect, [addr, len, access, ..]) => self.mprotect(addr, len, access),

            (__NR_clock_gettime, [clock, out, ..]) => self.clock_gettime(clock as u32, out),
            (__NR_clock_getres, [clock, out, ..]) => self.clock_getres(clock as u32, out),
            (__NR_gettimeofday, [out, zone, ..]) => self.gettimeofday(out, zone),
            (__NR_time, [out, ..]) => self.time(out),
            (__NR_times, [out, ..]) => self.times(out),
            (__NR_getrusage, [who, out, ..]) => self.getrusage(who as i32, out),

            (__NR_nanosleep, [time, ..]) => self.clock_nanosleep(CLOCK_MONOTONIC, 0, time),
            (__NR_clock_nanosleep, [clock, flags, time, ..]) => {
                self.clock_nanosleep(clock as u32, flags as u32, time)
            }
            (__NR_poll, [list, count, millis, ..]) => {
                let time_out = u64::try_from(millis as i32).ok().map(|ms| ms * 1_000_000);
                self.poll(list, count as u32, time_out)
            }
            (__NR_ppoll, [list, count, time, addr, len, _]) => {
                self.with_mask(Buffer { addr, len }, &|it| it.ppoll(list, count as u32, time))
            }
            (__NR_select, [count, read, write, except, time, _]) => {
                self.select(count as i32, [read, write, except], time, Unit::Micros)
            }
            (__NR_pselect6, [count, read, write, except, time, mask]) => {
                self.pselect(count as i32, [read, write, except], time, mask)
            }
            (__NR_futex, [addr, operation, value, time, _, mask]) => {
                self.futex(addr, operation as u32, value as u32, time, mask as u32)
            }
            (__NR_pause, _) => self.sleep_for(None),
            (__NR_sched_yield, _) => Ok(0),

            (__NR_rt_sigaction, [signal, new, old, set_size, ..]) => {
                self.sigaction(signal as u32, new, old, set_size)
            }
            (__NR_rt_sigprocmask, [how, new, old, set_size, ..]) => {
                self.sigprocmask(how as u32, new, old, set_size)
            }
            (__NR_kill, [id, signal, ..]) => self.kill(id as i32, signal as u32),
            (__NR_tkill, [id, signal, ..]) => self.tgkill(id as i32, id as i32, signal as u32),
            (__NR_tgkill, [group, id, signal, ..]) => {
                self.tgkill(group as i32, id as i32, signal as u32)
            }
            (__NR_exit | __NR_exit_group, [status, ..]) => {
                self.next = Next::End(End::Exit(status as u8));
                Ok(0)
            }

            // A program is alone in its process group, and runs as root. Its parent, the kernel,
            // has the id 0.
            (__NR_getpid | __NR_gettid | __NR_getpgrp | __NR_set_tid_address, _) => {
                Ok(self.process.id)
            }
            (__NR_getppid | __NR_getuid | __NR_geteuid | __NR_getgid | __NR_getegid, _) => Ok(0),
            (__NR_umask, [mask, ..]) => Ok(core::mem::replace(&mut self.extra.umask, mask & 0o777)),
            (__NR_uname, [out, ..]) => self.uname(out),
            (__NR_sysinfo, [out, ..]) => self.sysinfo(out),
            (__NR_sched_getaffinity, [id, len, out, ..]) => {
                self.affinity(id as i32, len as u32, out)
            }
            (__NR_getrlimit, [resource, out, ..]) => {
                self.put(out, &system::limit(resource as u32)?)
            }
            (__NR_prlimit64, [id, resource, new, old, ..]) => {
                self.prlimit(id as i32, resource as u32, new, old)
            }
            (__NR_arch_prctl, [operation, addr, ..]) => self.arch_prctl(operation as u32, addr),
            (__NR_getrandom, [buffer, len, flags, ..]) => self.getrandom(buffer, len, flags as u32),
            _ => Err(ENOSYS),
        }
    }

    /// Reads `N` bytes of the program's memory.
    fn get<const N: usize>(&mut self, addr: u64) -> Result<[u8; N], Errno> {
        self.space.read(addr).ok_or(EFAULT)
    }

    /// Writes to the program's memory, and gives the 0 with which most calls report success.
    fn put(&mut self, addr: u64, bytes: &[u8]) -> Answer {
        self.space.write(addr, bytes).map(|()| 0).ok_or(EFAULT)
    }

    fn put_unless_null(&mut self, addr: u64, bytes: &[u8]) -> Answer {
        if addr == 0 { Ok(0) } else { self.put(addr, bytes) }
    }
}
