//! The verbs with which the host runs commands, tries an update out, and takes it back.

use std::process::Stdio;

use anyhow::Result;
use baton::images::{self, KERNEL, TEAL};
use baton::instance::Choice;
use baton::link::Link;
use baton::machine::Machine;
use baton::qemu::Config;
use tempfile::TempDir;

use crate::recovery::{JUMP_TO_SELF, patched};
use crate::tool::{Terminal, finish, tool};
use crate::{CORE_IMAGE, PROJECT, assert_has};

/// A machine that `run` has started, and a folder with images for it.
struct Remote {
    terminal: Terminal,
    pid: String,
    folder: TempDir,
}

impl Remote {
    fn run(args: &[&str]) -> Result<Self> {
        let terminal = Terminal::run(&[&["--memory", "96M"], args].concat())?;
        let folder = tempfile::tempdir()?;
        std::fs::write(folder.path().join("hanging"), patched("shell3map3map", JUMP_TO_SELF))?;
        Ok(Self { pid: terminal.child.id().to_string(), terminal, folder })
    }

    fn image(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    /// Runs a verb, which has to exit with `status` and to print `expected`.
    #[track_caller]
    fn expect(&self, args: &[&str], status: i32, expected: &str) -> Result<String> {
        let mut command = tool(&[args[0], "--machine", &self.pid]);
        let (found, output) = finish(command.args(&args[1..]), b"")?;
        assert!(found == status && output.contains(expected), "{args:?} gave {found}:\n{output}");
        Ok(output)
    }

    /// A command for the host's shell that runs `line` in the machine.
    fn check(&self, line: &str) -> String {
        format!("'{}' shell --machine {} {line}", env!("CARGO_BIN_EXE_baton"), self.pid)
    }
}

fn running(image: &str) -> Result<String> {
    let id = images::build_id(&std::fs::read(PROJECT.dist.join(image))?)?;
    Ok(format!("now running build {id:08x}"))
}

#[test]
fn shell_prints_a_commands_output_and_says_whether_it_has_failed() -> Result<()> {
    let mut remote = Remote::run(&[])?;
    assert_eq!(remote.expect(&["shell", "put note \"two  words\""], 0, "")?, "");
    assert_eq!(remote.expect(&["shell", "get", "note"], 0, "")?, "two  words\n");
    remote.expect(&["shell", "get missing"], 1, "error: cannot read missing: no such file")?;
    remote.expect(&["shell", &"x".repeat(5000)], 1, "too long")?;
    remote.expect(&["shell", "fill large 100K"], 0, "")?;
    let large = remote.expect(&["shell", "get large"], 0, "")?;
    assert!(large.len() > 100 << 10 && remote.terminal.command("get large\r")?.len() > large.len());

    remote.expect(&["shell", "start count 2"], 0, "1\n")?;
    remote.expect(&["shell", "wait 1"], 0, "count 2\nexit 0\n")?;
    // A host that goes away in the middle of a command leaves the link to the next one.
    remote.expect(&["shell", "start count"], 0, "2\n")?;
    let mut waiting = tool(&["shell", "--machine", &remote.pid, "wait 2"]);
    let mut waiting = waiting.stdout(Stdio::null()).spawn()?;
    std::thread::sleep(std::time::Duration::from_secs(1));
    waiting.kill()?;
    waiting.wait()?;
    remote.expect(&["shell", "kill 2"], 0, "")?;

    remote.expect(&["shell", "start count"], 0, "3\n")?;
    remote.expect(&["shell", "kexec", TEAL, "--trial", "4"], 0, &running(TEAL)?)?;
    remote.expect(&["shell", "wait 3"], 1, "replaced before the command has ended")?;
    remote.expect(&["shell", "exit"], 0, "").map(drop)
}

#[test]
fn push_confirms_what_passes_its_check_and_takes_back_what_does_not() -> Result<()> {
    let remote = Remote::run(&[])?;
    let is_teal = format!("{} | grep 'teal build'", remote.check("uname"));
    remote.expect(&["shell", "put note kept"], 0, "")?;
    remote.expect(&["push", "--exec", TEAL, "--check", &is_teal], 0, "is confirmed")?;
    let output =
        remote.expect(&["push", "--exec", KERNEL, "--check", &is_teal], 1, "taken back")?;
    assert_has(&output, &running(TEAL)?);
    remote.expect(&["shell", "crash"], 0, "no crash")?;

    let (hanging, map) = (remote.image("hanging"), remote.check("map"));
    let args = ["push", "--exec", &hanging, "--trial", "3", "--check", &map];
    assert_has(&remote.expect(&args, 1, "watchdog timeout")?, &running(TEAL)?);
    let args = ["push", "--exec", KERNEL, "--trial", "1", "--check", "sleep 2"];
    remote.expect(&args, 1, "has been given up meanwhile")?;
    remote.expect(&["push", "--exec", TEAL, "--check", " "], 1, "the check is empty")?;
    remote.expect(&["push", TEAL, "--check", "true"], 1, "add --exec")?;
    remote.expect(&["shell", "get note"], 0, "kept").map(drop)
}

#[test]
fn rollback_reaches_the_good_kernel_from_one_that_answers_or_hangs() -> Result<()> {
    let mut remote = Remote::run(&["--append", "watchdog=0"])?;
    remote.expect(&["rollback"], 1, "no way back")?;
    remote.expect(&["push", "--exec", TEAL], 0, "")?;
    // A kernel whose link is in use for a while does not hang.
    let link = Link::connect(&Choice { machine: Some(remote.pid.parse()?) }.find(&PROJECT)?)?;
    std::thread::spawn(move || {
        std::thread::sleep(std::time::Duration::from_secs(7));
        drop(link);
    });
    remote.expect(&["rollback"], 0, &running(KERNEL)?)?;
    remote.expect(&["shell", "crash"], 0, "no crash")?;
    for _ in 0..2 {
        remote.expect(&["push", "--exec", &remote.image("hanging")], 0, "")?;
    }
    remote.terminal.type_keys("map\r")?;
    assert_has(&remote.expect(&["rollback"], 0, "non-maskable")?, &running(KERNEL)?);
    Ok(())
}

#[test]
fn rollback_sends_no_nmi_that_would_end_the_machine() -> Result<()> {
    let mut remote = Remote::run(&["--append", "on_crash=exit watchdog=0"])?;
    std::fs::write(remote.image("core"), &*CORE_IMAGE)?;
    remote.expect(&["push", &remote.image("core")], 0, "")?;
    remote.terminal.command("kexec core\r")?;
    remote.expect(&["rollback"], 1, "no safety net")?;
    remote.terminal.command("kexec baton.bzImage\r")?;
    remote.expect(&["push", "--exec", &remote.image("hanging")], 0, "")?;
    remote.terminal.type_keys("map\r")?;
    remote.expect(&["rollback"], 1, "on_crash=exit").map(drop)
}

#[test]
fn push_fails_if_the_new_kernel_refuses_state_that_was_in_use() -> Result<()> {
    let remote = Remote::run(&["--example", "counter2"])?;
    images::build_example(&PROJECT, "counter")?;
    let refusal = "has refused subtree counter, which the old one was using";
    remote.expect(&["push", "--exec", "counter.bzImage", "--check", "true"], 1, refusal)?;
    remote.expect(&["shell", "count"], 0, "count 1")?;
    remote.expect(&["push", "--exec", "counter.bzImage"], 1, refusal)?;
    remote.expect(&["push", "--exec", "counter.bzImage"], 0, "now running")?;
    remote.expect(&["rollback"], 0, "now running")?;
    remote.expect(&["shell", "count"], 0, "count 2")?;
    remote.expect(&["push", "--exec", "counter.bzImage"], 1, refusal)?;
    remote.expect(&["shell", "confirm"], 0, "")?;
    remote.expect(&["push", "--exec", "counter2.bzImage"], 0, "")?;
    remote.expect(&["rollback"], 0, "cannot read subtree counter").map(drop)
}

pub fn against_a_release(release: &[u8]) -> Result<()> {
    let config = Config { kernel: Some(release.into()), ..Config::from_flags("--memory 96M")? };
    let machine = Machine::boot(&PROJECT, &config)?;
    let target = baton::link::update::Target { instance: machine.instance(), dist: &PROJECT.dist };
    let line = Link::connect(machine.instance())?.run_line("uname", &mut std::io::sink());
    for (outcome, cause) in [
        (line.map(drop), "too old to run commands"),
        (target.go_back(None, false), "has no `rollback`"),
        (target.update(TEAL, Some(9), None), "has no trials"),
    ] {
        assert_has(&format!("{:#}", outcome.unwrap_err()), cause);
    }
    target.update(TEAL, None, None)
}
