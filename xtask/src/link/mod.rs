//! The host's end of the link to a running kernel, and the verbs that use it.

mod identity;
mod line;
pub mod site;
pub mod update;
mod verbs;

use std::fs::{File, TryLockError};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use baton_console::Escaped;
use baton_console::link::{self, Frame, Kind, MAX_PAYLOAD, Wire};
use indicatif::{ProgressBar, ProgressStyle};

pub use self::identity::*;
pub use self::line::*;
pub use self::verbs::*;
use crate::instance::LINK_SOCKET;

/// The kernel answers only while its shell is idle.
const PATIENCE: Duration = Duration::from_secs(30);
const HELLO_INTERVAL: Duration = Duration::from_millis(250);

/// A transfer in progress, and then its summary.
pub struct Transfer {
    bar: ProgressBar,
    crc: crc32fast::Hasher,
    start: Instant,
}

impl Transfer {
    fn new(size: u64) -> Result<Self> {
        let style =
            ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")?;
        Ok(Self {
            bar: ProgressBar::new(size).with_style(style),
            crc: crc32fast::Hasher::new(),
            start: Instant::now(),
        })
    }

    fn count(&mut self, bytes: &[u8]) {
        self.crc.update(bytes);
        self.bar.inc(bytes.len() as u64);
    }

    pub fn crc(&self) -> u32 {
        self.crc.clone().finalize()
    }

    fn finish(self, kernel_crc: u64) -> Result<Self> {
        self.bar.finish_and_clear();
        ensure!(
            kernel_crc == u64::from(self.crc()) && self.bar.length() == Some(self.bar.position()),
            "the file did not arrive whole"
        );
        Ok(self)
    }
}

impl std::fmt::Display for Transfer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let speed =
            self.bar.position() as f64 / self.start.elapsed().as_secs_f64() / f64::from(1 << 20);
        write!(f, "{} bytes, CRC-32 {:08x}, {speed:.1} MiB/s", self.bar.position(), self.crc())
    }
}

pub struct Socket(UnixStream);

impl Wire for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> Result<(), link::Error> {
        self.0.read_exact(buffer).map_err(|_| link::Error::Interrupted)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), link::Error> {
        self.0.write_all(bytes).map_err(|_| link::Error::Interrupted)
    }
}

pub struct Link {
    pub socket: Socket,
    buffer: Vec<u8>,
    /// The socket serves one host command at a time. Without this lock, a second one could not
    /// tell a link that is in use from a kernel that hangs.
    _lock: File,
}

impl Link {
    pub fn connect(instance: &Path) -> Result<Self> {
        let mut link = Self::open(instance)?;
        link.hello()?;
        Ok(link)
    }

    /// Connects without waiting for the kernel. The first request has to be a hello.
    fn open(instance: &Path) -> Result<Self> {
        let _lock = take_turn(instance)?;
        let stream =
            UnixStream::connect(instance.join(LINK_SOCKET)).context("cannot reach the machine")?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { socket: Socket(stream), buffer: vec![0; MAX_PAYLOAD], _lock })
    }

    /// Asks until the kernel answers, which also clears away what a broken transfer has left.
    pub fn hello(&mut self) -> Result<Identity> {
        self.hello_within(PATIENCE)?.context(
            "the kernel does not answer: is Baton running, and its shell idle? The core has no link",
        )
    }

    fn hello_within(&mut self, patience: Duration) -> Result<Option<Identity>> {
        let deadline = Instant::now() + patience;
        let mut interval = HELLO_INTERVAL;
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            let nonce = fastrand::u64(1..);
            self.socket.0.set_read_timeout(Some(interval.min(left).max(HELLO_INTERVAL)))?;
            self.socket.send(Kind::Hello, nonce, &[]).context("the machine has gone")?;
            while let Ok(frame) = self.socket.receive(&mut self.buffer) {
                if (frame.kind, frame.number) == (Kind::Identity, nonce) {
                    self.socket.0.set_read_timeout(Some(PATIENCE))?;
                    let identity = Identity::parse(str::from_utf8(frame.payload)?);
                    return identity.context("the kernel's answer makes no sense").map(Some);
                }
            }
            if interval == 4 * HELLO_INTERVAL {
                eprintln!("Waiting for Baton's shell to fall idle");
            }
            // A kernel that is waiting for the rest of a frame gives up only after two seconds of
            // silence. If it has measured its clock on a busy host, those may last much longer.
            interval = (2 * interval).min(Duration::from_secs(8));
        }
        Ok(None)
    }

    /// The next frame, which has to be of one of these kinds.
    pub fn expect(&mut self, kinds: &[Kind]) -> Result<Frame<'_>> {
        let frame = self.socket.receive(&mut self.buffer)?;
        ensure!(frame.kind != Kind::Failed, "the kernel refused: {}", Escaped(frame.payload));
        ensure!(kinds.contains(&frame.kind), "the kernel answered out of turn");
        Ok(frame)
    }

    pub fn put(&mut self, name: &str, size: u64, content: &mut dyn Read) -> Result<Transfer> {
        self.socket.send(Kind::Put, size, name.as_bytes())?;
        self.expect(&[Kind::Ready])?;
        let (mut transfer, mut content) = (Transfer::new(size)?, content.take(size));
        while let piece @ [_, ..] =
            content.read(&mut self.buffer).map(|count| &self.buffer[..count])?
        {
            self.socket.send(Kind::Data, 0, piece)?;
            transfer.count(piece);
        }
        self.socket.send(Kind::Done, transfer.crc().into(), &[])?;
        transfer.finish(self.expect(&[Kind::Done])?.number)
    }

    pub fn get(&mut self, name: &str, out: &mut dyn Write) -> Result<Transfer> {
        self.socket.send(Kind::Get, 0, name.as_bytes())?;
        let mut transfer = Transfer::new(self.expect(&[Kind::Ready])?.number)?;
        loop {
            self.socket.send(Kind::Next, 0, &[])?;
            let frame = self.expect(&[Kind::Data, Kind::Done])?;
            if frame.kind == Kind::Done {
                return transfer.finish(frame.number);
            }
            out.write_all(frame.payload)?;
            transfer.count(frame.payload);
        }
    }

    /// Has the kernel kexec a file of its store, and waits for the successor.
    pub fn kexec(&mut self, name: &str) -> Result<Identity> {
        self.socket.send(Kind::Kexec, 0, name.as_bytes())?;
        self.expect(&[Kind::Ready])?;
        self.hello().context("the new kernel has not come up")
    }
}

/// Waits until no other command is using the link of the machine, and keeps the others out.
fn take_turn(instance: &Path) -> Result<File> {
    let path = instance.join(LINK_SOCKET).with_extension("lock");
    let (file, start) = (File::create(path).context("cannot reach the machine")?, Instant::now());
    let mut has_said_so = false;
    while start.elapsed() < PATIENCE {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
            outcome => return Ok(outcome.map(|()| file)?),
        }
        if !has_said_so && start.elapsed() > 4 * HELLO_INTERVAL {
            eprintln!("Waiting for another command that is using the machine's link");
            has_said_so = true;
        }
    }
    bail!("another command is using the machine's link: end that one first")
}
