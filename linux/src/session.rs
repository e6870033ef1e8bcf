//! The calls of Linux's Live Update Orchestrator: all that a program needs to keep memfds.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result};
use baton_luo::abi::padded;
use zerocopy::IntoBytes;

const DEVICE: &str = "/dev/liveupdate";
const CREATE_SESSION: u32 = 0xba00;
const RETRIEVE_SESSION: u32 = 0xba01;
const PRESERVE_FD: u32 = 0xba40;
const RETRIEVE_FD: u32 = 0xba41;

/// An open session. Closing one that came in frees what was not retrieved, and closing one that is
/// to go out undoes it.
pub struct Session(OwnedFd);

impl Session {
    /// The session `name` that came in, if one did.
    pub fn retrieve(name: &str) -> Option<Self> {
        open(&File::open(DEVICE).ok()?, RETRIEVE_SESSION, &padded::<64>(name)).ok().map(Self)
    }

    /// A new session for the next kernel.
    pub fn create(name: &str) -> Result<Self> {
        let device = File::open(DEVICE).context("is liveupdate=on missing?")?;
        Ok(Self(open(&device, CREATE_SESSION, &padded::<64>(name))?))
    }

    pub fn file(&self, token: u64) -> Result<File> {
        let file = open(&self.0, RETRIEVE_FD, &token.to_le_bytes());
        Ok(file.with_context(|| format!("cannot retrieve token {token}"))?.into())
    }

    /// The file cannot change its size for as long as the session is open.
    pub fn preserve(&self, token: u64, file: &File) -> Result<()> {
        let outcome = call(&self.0, PRESERVE_FD, file.as_raw_fd(), &token.to_le_bytes());
        outcome.map(drop).with_context(|| format!("cannot preserve token {token}"))
    }
}

/// Every request is `{size: u32, fd: i32}` and a tail. This returns the `fd` of the answer.
fn call(target: &impl AsRawFd, request: u32, fd: i32, tail: &[u8]) -> io::Result<i32> {
    let mut argument = vec![0i32; 2 + tail.len() / 4];
    (argument[0], argument[1]) = (8 + tail.len() as i32, fd);
    argument[2..].as_mut_bytes().copy_from_slice(tail);
    // SAFETY: the argument has the size that it states.
    match unsafe { libc::ioctl(target.as_raw_fd(), request as _, argument.as_mut_ptr()) } {
        0 => Ok(argument[1]),
        _ => Err(io::Error::last_os_error()),
    }
}

fn open(target: &impl AsRawFd, request: u32, tail: &[u8]) -> io::Result<OwnedFd> {
    // SAFETY: these requests answer with a new descriptor.
    call(target, request, -1, tail).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
}
