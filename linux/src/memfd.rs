//! One memfd, kept across kexec by Linux's Live Update Orchestrator.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use zerocopy::IntoBytes;

const DEVICE: &str = "/dev/liveupdate";
const CREATE_SESSION: u32 = 0xba00;
const RETRIEVE_SESSION: u32 = 0xba01;
const PRESERVE_FD: u32 = 0xba40;
const RETRIEVE_FD: u32 = 0xba41;
const FINISH: u32 = 0xba42;
/// The session's name, `baton`, in the 64 bytes that a name takes.
const SESSION: [u8; 64] = {
    let mut name = [0; 64];
    name.split_at_mut(5).0.copy_from_slice(b"baton");
    name
};
/// The memfd's name within the session.
const TOKEN: [u8; 8] = 1u64.to_le_bytes();
const PIECE: usize = 1 << 20;

#[derive(Default)]
pub struct Keeper {
    memfd: Option<File>,
    /// The session that came in, until the next `preserve` finishes it.
    incoming: Option<OwnedFd>,
    /// The session that goes out. Closing it would undo it.
    outgoing: Option<OwnedFd>,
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

impl Keeper {
    /// Takes back the memfd, if one came in.
    pub fn retrieve() -> Self {
        let incoming =
            File::open(DEVICE).and_then(|device| open(&device, RETRIEVE_SESSION, &SESSION)).ok();
        let memfd = incoming.as_ref().and_then(|session| open(session, RETRIEVE_FD, &TOKEN).ok());
        Self { memfd: memfd.map(File::from), incoming, outgoing: None }
    }

    /// Makes the memfd, if there is one, part of the next handover.
    pub fn preserve(&mut self) -> Result<()> {
        if let Some(session) = self.incoming.take() {
            call(&session, FINISH, 0, &[]).context("cannot finish the session")?;
        }
        if let Some(memfd) = self.memfd.as_ref().filter(|_| self.outgoing.is_none()) {
            let session = open(
                &File::open(DEVICE).context("is liveupdate=on missing?")?,
                CREATE_SESSION,
                &SESSION,
            )?;
            call(&session, PRESERVE_FD, memfd.as_raw_fd(), &TOKEN)
                .context("cannot preserve the memfd")?;
            self.outgoing = Some(session);
        }
        Ok(())
    }

    /// Makes a memfd with the content that Baton's `fill` writes.
    pub fn fill(&mut self, size: u64, seed: u64) -> Result<()> {
        let mut memfd =
            File::from(rustix::fs::memfd_create("baton", rustix::fs::MemfdFlags::empty())?);
        let (mut pattern, mut buffer) = (baton_store::Pattern::new(seed), vec![0; PIECE]);
        for offset in (0..size).step_by(PIECE) {
            let piece = &mut buffer[..PIECE.min((size - offset) as usize)];
            pattern.fill(piece);
            memfd.write_all(piece)?;
        }
        (self.memfd, self.outgoing) = (Some(memfd), None);
        Ok(())
    }

    fn memfd(&self) -> Result<&File> {
        self.memfd.as_ref().context("there is no memfd")
    }

    pub fn crc(&self) -> Result<u32> {
        let (mut crc, mut buffer, mut offset) = (crc32fast::Hasher::new(), vec![0; PIECE], 0);
        while let count @ 1.. = self.memfd()?.read_at(&mut buffer, offset)? {
            crc.update(&buffer[..count]);
            offset += count as u64;
        }
        Ok(crc.finalize())
    }

    pub fn first_bytes(&self) -> Result<[u8; 8]> {
        let mut bytes = [0; 8];
        self.memfd()?.read_at(&mut bytes, 0)?;
        Ok(bytes)
    }
}
