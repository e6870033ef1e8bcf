//! The system calls that tell a program about the system and its own limits.
//!
//! C libraries make several of these before `main`, and may give up if one fails.

use baton_mem::PAGE_SIZE;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use linux_raw_sys::system::{new_utsname, sysinfo};
use zerocopy::IntoBytes;

use super::transfer::{MAX_TRANSFER, moved};
use super::{Answer, Errno};
use crate::caller::Caller;
use crate::clock::NANOS;
use crate::format::STACK;
use crate::process_extra::MAX_DESCRIPTORS;
use crate::random::random_word;

/// The release that `uname` gives. C libraries refuse one that is older than the Linux that they
/// were built for.
const RELEASE: &str = "6.1.0-baton";
const ARCH_GET_FS: u32 = ARCH_SET_FS + 1;

/// The limits for `resource`. No limit can be changed, so the soft one equals the hard one.
pub fn limit(resource: u32) -> Result<[u8; size_of::<rlimit64>()], Errno> {
    let limit = match resource {
        RLIMIT_STACK => STACK.end - STACK.start,
        RLIMIT_NOFILE => MAX_DESCRIPTORS as u64,
        RLIMIT_NPROC | RLIMIT_CORE | RLIMIT_MSGQUEUE | RLIMIT_NICE | RLIMIT_RTPRIO => 0,
        RLIM_NLIMITS.. => return Err(EINVAL),
        _ => RLIM64_INFINITY as u64,
    };
    Ok(encode!(rlimit64 { rlim_cur: limit, rlim_max: limit }))
}

impl Caller<'_, '_> {
    pub(super) fn uname(&mut self, out: u64) -> Answer {
        let (mut names, version) = ([0; size_of::<new_utsname>()], self.host.version());
        for (place, text) in [
            (place_of!(new_utsname, sysname), "Linux"),
            (place_of!(new_utsname, nodename), "baton"),
            (place_of!(new_utsname, release), RELEASE),
            (place_of!(new_utsname, version), &version),
            (place_of!(new_utsname, machine), "x86_64"),
            (place_of!(new_utsname, domainname), "(none)"),
        ] {
            let len = text.len().min(place.len() - 1);
            names[place][..len].copy_from_slice(&text.as_bytes()[..len]);
        }
        self.put(out, &names)
    }

    /// Describes the system. Baton keeps no load average and has no swap, so those fields are 0.
    pub(super) fn sysinfo(&mut self, out: u64) -> Answer {
        let usage = self.space.source.memory().usage(None);
        let info = encode!(sysinfo {
            uptime: self.now().div_ceil(NANOS),
            totalram: usage.total * PAGE_SIZE,
            freeram: usage.free * PAGE_SIZE,
            procs: 1 + self.others.ids().count(),
            mem_unit: 1,
        });
        self.put(out, &info)
    }

    /// Lists the CPUs that run programs: all but the kernel's, or the kernel's if it is the only
    /// one.
    pub(super) fn affinity(&mut self, id: i32, len: u32, out: u64) -> Answer {
        if len == 0 || !len.is_multiple_of(8) {
            return Err(EINVAL);
        }
        self.check_is_itself(id)?;
        let mask: u64 = match self.others.cpus() {
            0 => 1,
            count => ((1 << count) - 1) << 1,
        };
        self.put(out, mask.as_bytes()).and(Ok(8))
    }

    /// Fails unless `id` names the calling program.
    fn check_is_itself(&self, id: i32) -> Result<(), Errno> {
        if id == 0 || id as u64 == self.process.id {
            return Ok(());
        }
        Err(if self.others.has(id as u64) { EPERM } else { ESRCH })
    }

    pub(super) fn prlimit(&mut self, id: i32, resource: u32, new: u64, old: u64) -> Answer {
        self.check_is_itself(id)?;
        let limit = limit(resource)?;
        if new != 0 && self.get(new)? != limit {
            return Err(EPERM);
        }
        self.put_unless_null(old, &limit)
    }

    /// Sets or gets the base of the FS segment, through which a program finds its thread-local
    /// storage.
    pub(super) fn arch_prctl(&mut self, operation: u32, addr: u64) -> Answer {
        match operation {
            ARCH_SET_FS if addr >= 1 << 47 => Err(EPERM),
            ARCH_SET_FS => {
                self.context.fs_base = addr;
                Ok(0)
            }
            ARCH_GET_FS => self.put(addr, &self.context.fs_base.to_le_bytes()),
            _ => Err(EINVAL),
        }
    }

    pub(super) fn getrandom(&mut self, buffer: u64, len: u64, flags: u32) -> Answer {
        const CONTRADICTION: u32 = GRND_RANDOM | GRND_INSECURE;
        if flags & !(GRND_NONBLOCK | CONTRADICTION) != 0 || flags & CONTRADICTION == CONTRADICTION {
            return Err(EINVAL);
        }
        let len = len.min(MAX_TRANSFER);
        let done = self.space.visit(buffer, len, PROT_WRITE, &mut |piece| {
            for part in piece.chunks_mut(8) {
                part.copy_from_slice(&random_word(self.host).as_bytes()[..part.len()]);
            }
        });
        moved(done, len)
    }
}
