//! The host tool, run as a user runs it.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use baton::demo::{self, DEMOS};
use baton::machine::{Machine, TIME_OUT};
use baton::qemu::Config;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, Signal, kill_process};
use rustix::{pty, termios};

use crate::{PROBE, PROJECT, Scenario, assert_has};

pub fn tool(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_baton"));
    command.args(args).current_dir(&PROJECT.dist);
    command
}

/// Runs `command` with `input`, and returns its status and all that it printed.
pub fn finish(command: &mut Command, input: &[u8]) -> Result<(i32, String)> {
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    child.stdin.take().unwrap().write_all(input)?;
    let output = child.wait_with_output()?;
    Ok((output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat())?))
}

/// `run` on a terminal, at its prompt.
pub struct Terminal {
    pub child: Child,
    master: File,
    slave: File,
    /// All before the first prompt.
    pub greeting: String,
}

impl Terminal {
    pub fn run(args: &[&str]) -> Result<Self> {
        let master = pty::openpt(
            pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY | pty::OpenptFlags::CLOEXEC,
        )?;
        pty::unlockpt(&master)?;
        let slave = File::from(pty::ioctl_tiocgptpeer(
            &master,
            pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY | pty::OpenptFlags::CLOEXEC,
        )?);
        let child = tool(&[&["run", "--shell"], args].concat())
            .stdin(slave.try_clone()?)
            .stdout(slave.try_clone()?)
            .stderr(Stdio::null())
            .spawn()?;
        let mut terminal = Self { child, master: master.into(), slave, greeting: String::new() };
        terminal.greeting = terminal.command("")?;
        Ok(terminal)
    }

    pub fn type_keys(&mut self, keys: &str) -> Result<()> {
        Ok(self.master.write_all(keys.as_bytes())?)
    }

    /// Types `keys`, and returns the output up to the next prompt.
    pub fn command(&mut self, keys: &str) -> Result<String> {
        self.type_keys(keys)?;
        let mut output = Vec::new();
        while !output.ends_with(b"\nbaton> ") {
            ensure!(
                poll(&mut [PollFd::new(&self.master, PollFlags::IN)], Some(&TIME_OUT.try_into()?))?
                    > 0,
                "no prompt came"
            );
            let mut byte = [0];
            self.master.read_exact(&mut byte)?;
            output.extend(byte);
        }
        Ok(String::from_utf8(output)?)
    }

    fn echoes(&self) -> Result<bool> {
        Ok(termios::tcgetattr(&self.slave)?
            .local_modes
            .contains(termios::LocalModes::ECHO | termios::LocalModes::ICANON))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

#[test]
fn run_plays_the_tour_and_then_standard_input() -> Result<()> {
    let (status, output) =
        finish(&mut tool(&["run", "--memory", "64M"]), b"\xef\xbb\xbfuname\r\nexit 3")?;
    for part in [
        "teal build",
        "hop 1",
        "hop 2",
        "Same addresses, same checksums",
        "baton> uname\nbaton-0.1.0-teal",
    ] {
        assert_has(&output, part);
    }
    assert_eq!(status, 3);
    Ok(())
}

#[test]
fn run_takes_a_script_and_says_what_is_wrong() -> Result<()> {
    let script = tempfile::NamedTempFile::new()?;
    let utf16: Vec<u8> = "\u{feff}put a ä\r\nkexec teal.bzImage\r\nget a"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    std::fs::write(&script, &utf16)?;
    for (args, input, status, expected) in [
        (&["--script", script.path().to_str().unwrap()][..], &[][..], 0, "baton> get a\nä\n"),
        (&["--shell"], &utf16, 0, "baton> get a\nä\n"),
        (&["--script", "missing"], &[], 1, "error: cannot read missing"),
        (&["--shell", "--", "-no-such-option"], &[], 1, "error: QEMU failed"),
        (&["--memory", "lots"], &[], 2, "a size is a whole number"),
    ] {
        let (found, output) = finish(tool(&["run"]).args(args), input)?;
        assert_has(&output, expected);
        assert_eq!(found, status, "{args:?}");
    }
    Ok(())
}

#[test]
fn however_run_ends_no_qemu_is_left_and_the_terminal_is_sane() -> Result<()> {
    for signal in
        [None, Some(Signal::INT), Some(Signal::TERM), Some(Signal::HUP), Some(Signal::KILL)]
    {
        let mut terminal = Terminal::run(&["--memory", "64M"])?;
        assert_has(&terminal.command("unamx\x7fe\r")?, "hop 0");
        assert!(!terminal.echoes()?);
        let pid = terminal.child.id();
        let children = std::fs::read_to_string(format!("/proc/{pid}/task/{pid}/children"))?;
        match signal {
            Some(signal) => kill_process(Pid::from_child(&terminal.child), signal)?,
            None => terminal.master.write_all(b"exit\r")?,
        }
        assert_eq!(terminal.child.wait()?.success(), signal.is_none());
        let lives = |child: &str| {
            std::fs::read(format!("/proc/{child}/cmdline")).is_ok_and(|cmdline| !cmdline.is_empty())
        };
        let deadline = Instant::now() + TIME_OUT;
        while children.split_whitespace().any(lives) {
            ensure!(Instant::now() < deadline, "QEMU is left behind");
            std::thread::sleep(Duration::from_millis(10));
        }
        assert!(!children.is_empty() && terminal.echoes()?, "{signal:?}");
    }
    Ok(())
}

#[test]
fn the_demos_play() -> Result<()> {
    let (_, list) = finish(&mut tool(&["demo"]), b"")?;
    assert_eq!(list.lines().count(), DEMOS.len() + demo::CODED.len());
    let mut names = DEMOS.into_iter().map(|(name, _)| name).filter(|name| *name != "linux");
    names.try_for_each(|name| {
        demo::run(&PROJECT, &demo::Options { name: Some(name.into()), peer: Default::default() })
    })
}

#[test]
fn gdb_follows_the_kernel_across_a_kexec() -> Result<()> {
    let amber = std::fs::read(PROJECT.dist.join("baton.bzImage"))?;
    let initrd = Some(baton_boot::cpio::write([("baton.bzImage", &amber[..]), ("probe", &PROBE)]));
    let config = Config::from_flags("--memory 64M --append kho_scratch=4M,0,0")?;
    let mut machine = Machine::boot(&PROJECT, &Config { gdb: true, initrd, ..config })?;
    machine.run("kexec baton.bzImage")?;
    let script = baton::gdb::write_script(&PROJECT, machine.instance())?;
    let mut gdb = Command::new("timeout");
    gdb.args(["--signal=KILL", "90", "gdb", "-nx", "-batch", "-x"]).arg(script);
    for command in [
        "break baton_kernel::shell::system::uname",
        "echo attached\\n",
        "continue",
        "backtrace",
        "continue",
        "backtrace",
        "detach",
    ] {
        gdb.args(["-ex", command]);
    }
    let mut gdb = gdb.stdout(Stdio::piped()).spawn()?;
    let (mut stdout, mut output) =
        (std::io::BufReader::new(gdb.stdout.take().unwrap()), String::new());
    while !output.contains("attached") {
        ensure!(
            std::io::BufRead::read_line(&mut stdout, &mut output)? > 0,
            "gdb has ended:\n{output}"
        );
    }
    for (image, flavour) in [("probe", "probe"), ("baton.bzImage", "amber")] {
        machine.run(&format!("kexec {image}"))?;
        machine.expect("uname", flavour)?;
    }
    stdout.read_to_string(&mut output)?;
    gdb.wait()?;
    for (part, count) in [
        ("baton: symbols of build", 3),
        ("Breakpoint 1,", 2),
        ("probe::baton_main", 1),
        ("amber::baton_main", 1),
    ] {
        assert_eq!(output.matches(part).count(), count, "{part} in:\n{output}");
    }
    assert_has(&output, "kernel/src/shell/system.rs:");
    machine.shut_down()
}
