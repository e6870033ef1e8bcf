//! Telling from a running kernel how it was configured.

use std::path::Path;
use std::{env, io};

use crate::memfd;
use crate::session::Session;

pub fn print() {
    let exists = |path: &str| Path::new(path).exists();
    for (option, is_on) in [
        // An option that the kernel does not know goes to init, as a variable.
        ("KEXEC_HANDOVER", env::var_os("kho").is_none()),
        ("KEXEC_HANDOVER_DEBUGFS", exists(crate::KHO_VIEWS)),
        ("KEXEC_FILE", has_kexec_file_load()),
        ("TEST_KEXEC_HANDOVER", exists("/sys/module/test_kho")),
        ("LIVEUPDATE_MEMFD", has_memfd_handler()),
        ("TRANSPARENT_HUGEPAGE", exists("/sys/kernel/mm/transparent_hugepage")),
        ("NUMA", exists("/sys/devices/system/node")),
        ("SMP", exists("/sys/devices/system/cpu/cpu1")),
    ] {
        if is_on {
            println!("CONFIG_{option}");
        }
    }
}

fn has_kexec_file_load() -> bool {
    // SAFETY: with these flags the call fails before it looks at anything.
    unsafe { libc::syscall(libc::SYS_kexec_file_load, -1, -1, 0, 0, !0u64) };
    io::Error::last_os_error().raw_os_error() != Some(libc::ENOSYS)
}

/// Only the signs of its absence count, so that a kernel in which it is broken fails its cases.
fn has_memfd_handler() -> bool {
    let Some(file) = memfd::with(&[1]).ok().filter(|_| env::var_os("liveupdate").is_none()) else {
        return false;
    };
    let error = Session::create("trial").ok().and_then(|session| session.preserve(0, &file).err());
    let code = error.and_then(|error| error.downcast_ref::<io::Error>()?.raw_os_error());
    code != Some(libc::ENOENT)
}
