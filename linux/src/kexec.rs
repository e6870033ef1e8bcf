//! `kexec_file_load`, the only way of loading that carries a handover.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result, bail};

use crate::keeper::Keeper;

const INITRD: &str = "/dev/initrd.cpio";

/// Loads `file` with a copy of this kernel's initrd, and by default its command line.
pub fn load(file: &str, options: &[&str], keeper: &mut Keeper) -> Result<()> {
    let cmdline = CString::new(match options {
        [] => fs::read_to_string("/proc/cmdline")?.trim().to_owned(),
        ["--append", cmdline] => (*cmdline).to_owned(),
        _ => bail!("the only option is --append \"ARGS\""),
    })?;
    let kernel = File::open(file).with_context(|| format!("cannot read {file}"))?;
    fs::write(INITRD, pack_root()?)?;
    let initrd = File::open(INITRD)?;
    keeper.preserve()?;
    let cmdline = cmdline.as_bytes_with_nul();
    // SAFETY: both files are open, and the length is that of the command line.
    match unsafe {
        libc::syscall(
            libc::SYS_kexec_file_load,
            kernel.as_raw_fd(),
            initrd.as_raw_fd(),
            cmdline.len(),
            cmdline.as_ptr(),
            0,
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()).with_context(|| format!("cannot load {file}")),
    }
}

/// Linux has unpacked its initrd and dropped it, so this packs the files again.
fn pack_root() -> Result<Vec<u8>> {
    let mut files = Vec::new();
    for entry in fs::read_dir("/")?.flatten().filter(|entry| entry.path().is_file()) {
        files.push((entry.file_name().to_string_lossy().into_owned(), fs::read(entry.path())?));
    }
    Ok(baton_boot::cpio::write(files.iter().map(|(name, bytes)| (&name[..], &bytes[..]))))
}

pub fn exec(keeper: &mut Keeper) -> Result<()> {
    keeper.preserve()?;
    // SAFETY: neither call takes memory. The first lets the echo of the command out.
    unsafe {
        libc::tcdrain(libc::STDOUT_FILENO);
        libc::reboot(libc::LINUX_REBOOT_CMD_KEXEC);
    }
    Err(io::Error::last_os_error()).context("cannot kexec")
}
