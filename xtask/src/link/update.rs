//! Updating a running kernel from the host, trying the update out, and taking it back.

use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baton_recovery::{EXITS_ADDRESS, MAGIC_ADDRESS};
use serde_json::json;

use super::{Ending, Identity, Link, quoted};
use crate::inspect::Qmp;
use crate::shell::hex;
use crate::symbols::Symbolizer;

/// A kernel that has not answered for this long is taken to hang.
const HANG: Duration = Duration::from_secs(5);
/// A check may outlast its trial by this much, so that it can report what it has seen of the end.
const CHECK_MARGIN: Duration = Duration::from_secs(10);

/// A running machine, and the folder in which the symbols of its kernels are.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub instance: &'a Path,
    pub dist: &'a Path,
}

impl Target<'_> {
    /// Starts the kernel in the file `name` of the store, on trial for `trial` seconds if that is
    /// given. A `check` decides whether it stays, and needs a trial.
    pub fn update(self, name: &str, trial: Option<u32>, check: Option<Check<'_>>) -> Result<()> {
        let mut link = Link::connect(self.instance)?;
        let before = link.hello()?;
        ensure_trials(&before, trial)?;
        let after = if before.runs_lines {
            let trial = trial.map_or(String::new(), |seconds| format!(" --trial {seconds}"));
            jump(&mut link, &format!("kexec {} --relay{trial}", quoted(name)))?
        } else {
            link.kexec(name)?
        };
        // The link serves one host at a time, and the check may need it.
        drop(link);
        if self.report_crash(&before, &after) {
            let build = after.build_id;
            bail!(
                "the new kernel has crashed; the old one, build {build}, runs again with its files"
            );
        }
        announce(&after);
        if !after.runs_lines {
            eprintln!("warning: this kernel is too old to say whether it has refused any state");
        }

        let refusal = after
            .refusal_of(&before)
            .map(|what| anyhow!("the new kernel has refused {what}, which the old one was using"));
        match (check, refusal) {
            (None, Some(refusal)) => bail!("{refusal}; it is kept whole, and `rollback` goes back"),
            (None, None) => {
                if let Some(seconds) = trial {
                    println!("it is on trial for {seconds} s: `shell confirm` keeps it");
                }
                Ok(())
            }
            (Some(check), refusal) => {
                let Err(cause) = refusal.map_or_else(check, Err) else {
                    return self.confirm(&after);
                };
                let outcome = self.go_back(Some(&after), false);
                outcome.with_context(|| format!("{cause:#}, and the rollback has failed too"))?;
                bail!("{cause:#}, so the update has been taken back")
            }
        }
    }

    fn confirm(self, on_trial: &Identity) -> Result<()> {
        let mut link = Link::connect(self.instance)?;
        // If the trial has ended meanwhile, another kernel must not be confirmed in its place.
        if link.hello()?.is_same_run(on_trial) {
            link.run_line("confirm", &mut io::sink())?;
        }
        let now = link.hello()?;
        if !now.is_same_run(on_trial) {
            self.report_crash(on_trial, &now);
            announce(&now);
            bail!("the check has passed, but the kernel on trial has been given up meanwhile");
        }
        ensure!(
            now.assessment.is_some_and(|assessment| assessment.is_good),
            "the check has passed, but `confirm` has not ended the trial: does an extension have a command of that name?"
        );
        println!("the check has passed: build {} is confirmed", now.build_id);
        Ok(())
    }

    /// Goes back to the last good kernel, also from one that does not answer. If the kernel to
    /// leave is `known` and has gone already, nothing more is done.
    pub fn go_back(self, known: Option<&Identity>, force: bool) -> Result<()> {
        let (mut link, start) = (Link::open(self.instance)?, Instant::now());
        let answer = link.hello_within(HANG)?;
        let is_ended_here = answer.is_none();
        let now = match answer {
            Some(identity) => identity,
            None => {
                self.end_with_nmi()?;
                link.hello().context("no kernel has taken over")?
            }
        };
        // The watchdog may have been quicker than this tool.
        let is_fresh = now.assessment.as_ref().is_some_and(|it| it.answers_for < start.elapsed());
        let has_gone = match known {
            Some(known) => !now.is_same_run(known),
            None => is_ended_here || is_fresh && !now.report.is_empty(),
        };
        if has_gone && known.is_none_or(|known| now.crashes > known.crashes) {
            self.print_report(&now);
        }
        if has_gone && !is_short_of_good(&now)? {
            announce(&now);
            warn_of_refusals(&now);
            return Ok(());
        }
        let build = &now.build_id;
        ensure!(now.assessment.is_some(), "the running kernel, build {build}, has no `rollback`");
        let after = jump(&mut link, if force { "rollback --force" } else { "rollback" })?;
        let has_crashed = self.report_crash(&now, &after);
        announce(&after);
        warn_of_refusals(&after);
        ensure!(!has_crashed, "a kernel has crashed on the way back");
        Ok(())
    }

    /// Ends a kernel that hangs. Without a safety net that would end the machine, so this first
    /// reads the net's memory.
    fn end_with_nmi(self) -> Result<()> {
        const MAGIC: &[u8] = b"BATNNET";
        let mut qmp = Qmp::connect(self.instance)?;
        let mut read = |addr: u64| {
            // The net is not mapped while the kernel's CPU runs a program.
            (0..100).find_map(|_| {
                let question =
                    json!({ "command-line": format!("x/1gx {addr:#x}"), "cpu-index": 0 });
                let answer = qmp.call("human-monitor-command", question).ok()?;
                hex(answer.as_str()?.split_once(": ")?.1.trim()).ok()
            })
        };
        ensure!(
            read(MAGIC_ADDRESS).is_some_and(|it| it.to_le_bytes().starts_with(MAGIC)),
            "the kernel does not answer, and has no safety net that could bring another one back"
        );
        ensure!(
            read(EXITS_ADDRESS) == Some(0),
            "the kernel does not answer, and with on_crash=exit an NMI would end the machine"
        );
        eprintln!("The kernel does not answer, so it is ended with an NMI");
        qmp.call("inject-nmi", json!({})).map(drop)
    }

    /// Prints the report of a crash between the two answers, and says whether there has been one.
    pub(super) fn report_crash(self, before: &Identity, after: &Identity) -> bool {
        if after.crashes > before.crashes {
            self.print_report(after);
        }
        after.crashes > before.crashes
    }

    fn print_report(self, identity: &Identity) {
        let mut report = Vec::new();
        Symbolizer::new(self.dist).feed(identity.report.as_bytes(), &mut report);
        eprint!("{}", String::from_utf8_lossy(&report));
    }
}

/// Whether a kernel that has taken over after a crash is not yet the one that a rollback is after.
fn is_short_of_good(kernel: &Identity) -> Result<bool> {
    let Some(assessment) = &kernel.assessment else { return Ok(false) };
    let Some(good) = &assessment.good else {
        ensure!(
            assessment.given_up.is_some(),
            "build {} has started again and answers, but no other good kernel is kept",
            kernel.build_id
        );
        return Ok(false);
    };
    let is_same_build = assessment.given_up.as_ref().is_none_or(|build| *build == kernel.build_id);
    Ok(!assessment.is_good || is_same_build && *good != kernel.build_id)
}

/// Fails if there is to be a `trial`, and the running kernel knows none.
pub fn ensure_trials(running: &Identity, trial: Option<u32>) -> Result<()> {
    ensure!(
        trial.is_none() || running.assessment.is_some(),
        "the running kernel, build {}, has no trials: push a kernel that has them, with no trial",
        running.build_id
    );
    Ok(())
}

/// Runs a line that ends in a jump, prints its warnings, and waits for the next kernel.
fn jump(link: &mut Link, line: &str) -> Result<Identity> {
    let (mut output, crashes) = (Vec::new(), link.hello()?.crashes);
    let ending = link.run_line(line, &mut output);
    for line in String::from_utf8_lossy(&output).lines() {
        if line.starts_with("warning: ") {
            eprintln!("{line}");
        }
    }
    match ending.context("the kernel refused")? {
        Ending::Jumped => link.hello().context("the new kernel has not come up"),
        Ending::CutShort(after) if after.crashes > crashes => Ok(*after),
        Ending::CutShort(after) => bail!("build {} has taken over meanwhile", after.build_id),
        Ending::Done => bail!("the kernel has not jumped"),
        Ending::MachineEnded => bail!("the machine has ended"),
    }
}

pub(super) fn announce(kernel: &Identity) {
    let (build, hop, blackout) = (&kernel.build_id, kernel.hop, kernel.blackout.as_secs_f64());
    println!("now running build {build}, hop {hop}, after a blackout of {:.1} ms", blackout * 1e3);
}

fn warn_of_refusals(kernel: &Identity) {
    for name in &kernel.refused {
        eprintln!(
            "warning: this kernel cannot read subtree {name}; that stays whole, and `push` relays it to one that can"
        );
    }
}

/// Decides whether a kernel on trial is good.
pub type Check<'a> = &'a dyn Fn() -> Result<()>;

/// Runs `command` in the host's shell, and ends it soon after a trial of `seconds`.
pub fn run_check(command: &str, seconds: u32) -> Result<()> {
    io::stdout().flush()?;
    let mut shell = Command::new("sh");
    shell.args(["-c", command]).stdin(Stdio::null());
    let mut child = shell.spawn().context("the check cannot be started")?;
    let deadline = Instant::now() + Duration::from_secs(seconds.into()) + CHECK_MARGIN;
    while Instant::now() < deadline {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => bail!("the check has failed with {status}"),
            None => thread::sleep(Duration::from_millis(10)),
        }
    }
    child.kill()?;
    child.wait()?;
    bail!("the check has taken longer than the trial")
}
