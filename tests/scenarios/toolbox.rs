//! The programs that scenarios start, and how they are run in Baton and on the host.

use std::io::{self, Read};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::Instant;
use std::{fs, thread};

use anyhow::Result;
use baton::images;
use baton::inspect::Dump;
use baton::machine::{Machine, TIME_OUT};
use baton::qemu::Config;
use baton::setup::{self, BUSYBOX};

use crate::PROJECT;

/// A folder with the programs and their data. It is the initrd too, so both sides see the same.
pub static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| fill_folder().unwrap());

fn fill_folder() -> Result<PathBuf> {
    let folder = PROJECT.dist.join("test-programs");
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder)?;
    for (name, command) in [
        ("work", "cc work.c -O1 -static -s"),
        ("work-pie", "cc work.c -O1 -static-pie -fPIE -s"),
        ("work-musl", "musl-gcc work.c -O1 -static -s"),
        ("work-dynamic", "cc work.c -s"),
        ("answers", "cc answers.c -static -s -z execstack"),
        ("answers-musl", "musl-gcc answers.c -static -s -z noexecstack"),
        ("words", "rustc words.rs --edition=2024 -Ctarget-feature=+crt-static -Cstrip=symbols"),
    ] {
        compile(command, &folder.join(name))?;
    }
    fs::copy(BUSYBOX.find().unwrap(), folder.join("busybox"))?;
    for name in [images::KERNEL, images::TEAL, "count"] {
        let initrd = fs::read(PROJECT.dist.join(images::INITRD))?;
        fs::write(folder.join(name), baton_boot::cpio::Archive(&initrd).find(name)?)?;
    }
    let text = "to be or not to be\n".repeat(3);
    for (name, bytes) in [
        ("broken", fs::read(PROJECT.dist.join(images::BROKEN))?),
        ("hangs", hanging()?),
        ("cut", fs::read(folder.join("work"))?[..5000].to_vec()),
        ("other", text.replacen("not", "now", 1).into()),
        ("text.gz", images::compress("gzip", text.as_bytes())?),
        ("text", text.into()),
        ("script", b"for word in a b; do echo $word; done; read line < text; echo $line".into()),
    ] {
        fs::write(folder.join(name), bytes)?;
    }
    Ok(folder)
}

/// Runs a compiler's `command` in `tests/programs`.
pub fn compile(command: &str, program: &Path) -> Result<()> {
    let mut words = command.split(' ');
    let mut compiler = Command::new(words.next().unwrap());
    compiler.current_dir(PROJECT.root()?.join("tests/programs"));
    setup::output(compiler.args(words).arg("-o").arg(program)).map(drop)
}

/// The shipped kernel, with an endless loop as its first instruction.
fn hanging() -> Result<Vec<u8>> {
    let file = fs::read(PROJECT.dist.join(images::KERNEL))?;
    let image = baton_boot::Image::parse(&&file[..])?;
    let mut payload = file[image.payload_offset() as usize..].to_vec();
    payload[0x200..0x202].copy_from_slice(&[0xeb, 0xfe]);
    Ok(baton_boot::pack(&[], &payload, image.footprint() as u32)?)
}

/// An initrd of all files in `folder`.
pub fn initrd_of(folder: &Path) -> Result<Vec<u8>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        files.push((baton::project::file_name(&path)?, fs::read(path)?));
    }
    Ok(baton_boot::cpio::write(files.iter().map(|(name, bytes)| (&name[..], &bytes[..]))))
}

pub fn config(flags: &str) -> Result<Config> {
    Ok(Config { initrd: Some(initrd_of(&FOLDER)?), ..Config::from_flags(flags)? })
}

pub fn boot(flags: &str) -> Result<Machine> {
    Machine::boot(&PROJECT, &config(flags)?)
}

/// What a program has printed, and its status as a shell gives it.
#[derive(Debug, PartialEq, Eq)]
pub struct Outcome {
    pub text: String,
    pub status: i32,
}

impl Outcome {
    pub fn new(text: &str, status: i32) -> Self {
        Self { text: text.into(), status }
    }
}

pub fn on_host(line: &str) -> Result<Outcome> {
    on_host_in(&FOLDER, line)
}

pub fn on_host_in(folder: &Path, line: &str) -> Result<Outcome> {
    let (words, (mut reader, writer)) = (baton_console::split_words(line)?, io::pipe()?);
    let mut child = Command::new(folder.join(&words[0]))
        .arg0(&words[0])
        .args(&words[1..])
        .env_clear()
        .current_dir(folder)
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .spawn()?;
    let mut text = String::new();
    reader.read_to_string(&mut text)?;
    let status = child.wait()?;
    Ok(Outcome { text, status: status.code().unwrap_or_else(|| 128 + status.signal().unwrap()) })
}

/// Returns the program's id.
pub fn start(machine: &mut Machine, line: &str) -> Result<String> {
    Ok(machine.run(&format!("start {line}"))?.trim().to_owned())
}

/// Waits for a program, and returns all that has been printed until then.
pub fn finish(machine: &mut Machine, id: &str) -> Result<Outcome> {
    let output = machine.run(&format!("wait {id}"))?;
    let (text, status) = output.rsplit_once("exit ").unwrap();
    Ok(Outcome { text: std::mem::take(&mut machine.aside) + text, status: status.trim().parse()? })
}

pub fn run(machine: &mut Machine, line: &str) -> Result<Outcome> {
    let id = start(machine, line)?;
    finish(machine, &id)
}

/// The place of the counter of `work spin`, or of another program that prints `spins`.
pub fn find_counter(ram: &Dump, size: u64) -> u64 {
    let mut start = [0; 14];
    let is_it = |addr: &u64| ram.read(*addr, &mut start).is_ok() && start == *b"spinning here:";
    (0..size).step_by(4096).find(is_it).unwrap() + 16
}

pub fn assert_advances(ram: &Dump, counter: u64) -> Result<()> {
    let (mut first, mut now, deadline) = ([0; 8], [0; 8], Instant::now() + TIME_OUT);
    ram.read(counter, &mut first)?;
    while ram.read(counter, &mut now).map(|()| now == first)? {
        assert!(Instant::now() < deadline, "the program stands still");
        thread::yield_now();
    }
    Ok(())
}
