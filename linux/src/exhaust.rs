//! Overwriting all free memory, so that no data survives by luck. A child takes pages, which the
//! kernel zeroes, until it is killed for lack of memory.

use std::os::unix::process::{ExitStatusExt, parent_id};
use std::process::Command;
use std::{env, fs, ptr};

use anyhow::{Result, ensure};
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

const HOG: &str = "--take-all-memory";

pub fn run() -> Result<()> {
    let status = Command::new("/init").arg(HOG).status()?;
    ensure!(status.signal() == Some(libc::SIGKILL), "memory has not run out: {status}");
    Ok(())
}

pub fn is_hog() -> bool {
    parent_id() == 1 && env::args().nth(1).as_deref() == Some(HOG)
}

pub fn hog() -> Result<()> {
    fs::write("/proc/self/oom_score_adj", "1000")?;
    loop {
        let flags = MapFlags::PRIVATE | MapFlags::POPULATE;
        // SAFETY: the mapping is new.
        unsafe {
            mmap_anonymous(ptr::null_mut(), 8 << 20, ProtFlags::READ | ProtFlags::WRITE, flags)
        }?;
    }
}
