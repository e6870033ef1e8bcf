//! The verbs `push` and `pull`: the host's end of the link to a running kernel.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baton_boot::Image;
use baton_console::Escaped;
use baton_console::link::{self, Frame, Kind, MAX_PAYLOAD, Wire};
use indicatif::{ProgressBar, ProgressStyle};

use crate::images::{self, KERNEL, Profile};
use crate::instance::{self, LINK_SOCKET};
use crate::project::{self, Project};
use crate::symbols::Symbolizer;

/// The kernel answers only while its shell is idle.
const PATIENCE: Duration = Duration::from_secs(30);
const HELLO_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct PushOptions {
    /// The file to store; without one, build the kernel, send it and kexec it
    file: Option<PathBuf>,
    /// Its name in the store [default: its own]
    #[arg(long, requires = "file")]
    name: Option<String>,
    /// The file is a kernel: kexec it
    #[arg(long, requires = "file")]
    exec: bool,
    /// Build the kernel as it is shipped, which takes several times as long
    #[arg(long, conflicts_with = "file")]
    release: bool,
    #[command(flatten)]
    machine: instance::Choice,
}

#[derive(clap::Args)]
pub struct PullOptions {
    /// A file in the store or the initrd
    name: String,
    /// Where to write it [default: its own name, here]
    to: Option<PathBuf>,
    #[command(flatten)]
    machine: instance::Choice,
}

pub fn push(project: &Project, options: &PushOptions) -> Result<()> {
    let instance = options.machine.find(project)?;
    let (name, size, mut content): (String, u64, Box<dyn Read>) = match &options.file {
        Some(path) => {
            let file =
                File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(file.metadata()?.is_file(), "{} is not a regular file", path.display());
            if options.exec {
                Image::parse(&&project::read(path)?[..])
                    .with_context(|| format!("cannot start {}", path.display()))?;
            }
            (
                options.name.clone().map_or_else(|| project::file_name(path), Ok)?,
                file.metadata()?.len(),
                Box::new(file),
            )
        }
        None => {
            let example = instance::example(&instance);
            let name = example.as_ref().map_or(KERNEL.to_owned(), |name| format!("{name}.bzImage"));
            let profile = if options.release { Profile::Kernel } else { Profile::Edit };
            let built = images::build_image(project, example.as_deref(), profile);
            let image =
                built.map_err(|error| anyhow!("{error:#}; the running kernel is as it was"))?;
            (name, image.len() as u64, Box::new(io::Cursor::new(image)))
        }
    };
    let mut link = Link::connect(&instance)?;
    println!("pushed {}: {}", Escaped(&name), link.put(&name, size, &mut content)?);
    if options.exec || options.file.is_none() {
        let crashes = link.hello()?.crashes;
        let after = link.kexec(&name)?;
        if after.crashes > crashes {
            let mut report = Vec::new();
            Symbolizer::new(&project.dist).feed(after.report.as_bytes(), &mut report);
            eprint!("{}", String::from_utf8_lossy(&report));
            bail!(
                "the new kernel has crashed; the old one, build {}, runs again with its files",
                after.build_id
            );
        }
        println!(
            "now running build {}, hop {}, after a blackout of {:.1} ms",
            after.build_id,
            after.hop,
            after.blackout.as_secs_f64() * 1e3
        );
    }
    Ok(())
}

pub fn pull(project: &Project, options: &PullOptions) -> Result<()> {
    let base_name = || project::file_name(Path::new(&options.name)).map(PathBuf::from);
    let to = options.to.clone().map_or_else(base_name, Ok)?;
    let to = if to.is_dir() || to.as_os_str().as_encoded_bytes().ends_with(b"/") {
        to.join(base_name()?)
    } else {
        to
    };
    let mut link = Link::connect(&options.machine.find(project)?)?;
    let transfer = project::write_with(&to, |file| link.get(&options.name, file))?;
    println!("pulled {}: {transfer}", to.display());
    Ok(())
}

/// What a kernel says about itself.
pub struct Identity {
    pub build_id: String,
    pub hop: u32,
    pub blackout: Duration,
    /// How many crashes the machine has survived, and the report of the last.
    pub crashes: u64,
    pub report: String,
    /// How many of its commands have failed, if it says.
    pub failures: Option<u64>,
}

impl Identity {
    fn parse(text: &str) -> Option<Self> {
        let (line, report) = text.split_once('\n').unwrap_or((text, ""));
        let mut words = line.split(' ');
        Some(Self {
            build_id: words.next()?.to_owned(),
            hop: words.next()?.parse().ok()?,
            blackout: Duration::from_micros(words.next()?.parse().ok()?),
            crashes: words.next().map_or(Some(0), |word| word.parse().ok())?,
            failures: words.next().and_then(|word| word.parse().ok()),
            report: report.to_owned(),
        })
    }
}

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
}

impl Link {
    pub fn connect(instance: &Path) -> Result<Self> {
        let stream =
            UnixStream::connect(instance.join(LINK_SOCKET)).context("cannot reach the machine")?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut link = Self { socket: Socket(stream), buffer: vec![0; MAX_PAYLOAD] };
        link.hello()?;
        Ok(link)
    }

    /// Asks until the kernel answers, which also clears away what a broken transfer has left.
    pub fn hello(&mut self) -> Result<Identity> {
        let deadline = Instant::now() + PATIENCE;
        let mut interval = HELLO_INTERVAL;
        while Instant::now() < deadline {
            let nonce = fastrand::u64(..);
            self.socket.0.set_read_timeout(Some(interval))?;
            self.socket.send(Kind::Hello, nonce, &[]).context("the machine has gone")?;
            while let Ok(frame) = self.socket.receive(&mut self.buffer) {
                if (frame.kind, frame.number) == (Kind::Identity, nonce) {
                    self.socket.0.set_read_timeout(Some(PATIENCE))?;
                    let identity = Identity::parse(str::from_utf8(frame.payload)?);
                    return identity.context("the kernel's answer makes no sense");
                }
            }
            if interval == 4 * HELLO_INTERVAL {
                eprintln!("Waiting for Baton's shell to fall idle");
            }
            // A kernel that is waiting for the rest of a frame gives up only after two seconds of
            // silence. If it has measured its clock on a busy host, those may last much longer.
            interval = (2 * interval).min(Duration::from_secs(8));
        }
        bail!(
            "the kernel does not answer: is Baton running, and its shell idle? The core has no link"
        )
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
