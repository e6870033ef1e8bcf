//! The shell on the serial port.

mod args;
mod files;
mod kexec;
mod kho;
mod map;
mod reserve;
mod system;

use alloc::vec::Vec;
use core::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use baton_console::{Editor, distance, script, split_words};
use log::{error, warn};

pub use self::args::Args;
use crate::arch::{clock, idle, serial};
use crate::console::Console;
use crate::recovery::inherit::Start;
use crate::recovery::watchdog;
use crate::{Kernel, link, print, println};

const PROMPT: &str = "baton> ";
/// For this long after a key, no program is served, so that no output cuts into the line.
const TYPING: Duration = Duration::from_secs(2);

/// One command.
pub struct Command {
    /// The words that call it.
    pub name: &'static str,
    /// The arguments that follow.
    pub usage: &'static str,
    /// What it does, in one line.
    pub help: &'static str,
    /// Does it. A command that fails has changed nothing.
    pub run: fn(&mut Kernel, Args) -> Result<()>,
}

fn commands(kernel: &Kernel) -> impl Iterator<Item = &'static Command> + use<> {
    [
        files::COMMANDS,
        kexec::COMMANDS,
        kho::COMMANDS,
        crate::programs::commands::COMMANDS,
        reserve::COMMANDS,
        crate::recovery::commands::COMMANDS,
        system::COMMANDS,
        kernel.extension.commands,
    ]
    .into_iter()
    .flatten()
}

/// Runs the `rc=` script, and then whatever is typed.
pub(crate) fn run(kernel: &mut Kernel) -> ! {
    let is_after_crash = kernel.recovery().is_some_and(|own| own.start() != Start::Ordinary);
    // The script has run before, and may be what crashed.
    if let Some(name) = kernel.boot.options.rc.clone().filter(|_| !is_after_crash) {
        kernel.recovery().inspect(|own| own.policy.before_script());
        let outcome = run_script(kernel, &name).with_context(|| alloc::format!("rc={name}"));
        report(kernel, outcome);
    } else if !kernel.is_kho_boot()
        && let Some(cause) = kernel.boot.initrd.obvious_fault()
    {
        warn!("{cause}");
    }
    let mut editor = Editor::new(PROMPT);
    editor.after_cr = kernel.after_cr;
    kernel.recovery().inspect(|own| own.policy.before_first_prompt());
    loop {
        print!("{PROMPT}");
        let mut last_key = None;
        let line = loop {
            if let Some(byte) = kernel.typed_ahead.pop_front().or_else(serial::read) {
                watchdog::pet();
                last_key = (byte != b'\n').then(clock::now);
                let line = editor.feed(byte, &mut Console);
                kernel.after_cr = editor.after_cr;
                let Some(line) = line else { continue };
                break line;
            }
            let is_typing =
                last_key.is_some_and(|time| clock::between(time, clock::now()) < TYPING);
            pass_time(kernel, !is_typing);
        };
        let outcome = line.map_err(Into::into).and_then(|line| run_input(kernel, &line));
        report(kernel, outcome);
    }
}

/// Serves the programs or halts, and now and then does the work of an idle moment.
pub(crate) fn pass_time(kernel: &mut Kernel, may_serve: bool) {
    let may_scrub = kernel.update.is_serving() && kernel.handovers().hands_over();
    let is_scrubbing = may_scrub && kernel.scrub.step(kernel.memory);
    if idle::wait(|| crate::programs::step(kernel, may_serve) || is_scrubbing) {
        kernel.update.idle();
        kernel.get_to_work(false);
        link::poll(kernel);
    }
}

fn report(kernel: &mut Kernel, outcome: Result<()>) {
    if let Err(cause) = outcome {
        kernel.failures += 1;
        error!("{cause:#}");
    }
}

/// Runs a line that has been typed or is in the script.
fn run_input(kernel: &mut Kernel, line: &str) -> Result<()> {
    kernel.get_to_work(true);
    run_line(kernel, line)
}

fn run_script(kernel: &mut Kernel, name: &str) -> Result<()> {
    // Unpacking may take longer than a start may, and frees much that a start would not use again.
    kernel.get_to_work(true);
    let text = script::decode(
        kernel
            .boot
            .initrd
            .find(kernel.memory, name)
            .with_context(|| alloc::format!("cannot read {name}"))?,
    )?;
    for line in script::lines(&text) {
        let outcome = run_input(kernel, line);
        report(kernel, outcome);
    }
    Ok(())
}

pub(crate) fn run_line(kernel: &mut Kernel, line: &str) -> Result<()> {
    kernel.update.begin();
    let words = split_words(line)?;
    let Some(first) = words.first() else { return Ok(()) };
    let is_called = |command: &&Command| {
        let mut typed = words.iter();
        command.name.split(' ').all(|word| typed.next().is_some_and(|typed| typed == word))
    };
    if let Some(command) =
        commands(kernel).filter(is_called).max_by_key(|command| command.name.len())
    {
        return (command.run)(kernel, Args::new(command, words));
    }
    let family: Vec<&str> = commands_under(kernel, first).map(|command| command.name).collect();
    ensure!(family.is_empty(), "expected one of: {}", family.join(", "));
    let names = commands(kernel).filter_map(|command| command.name.split(' ').next());
    let nearest =
        names.min_by_key(|name| (distance(first, name), name.len().abs_diff(first.len())));
    match nearest.filter(|name| usize::from(distance(first, name)) <= (first.len() / 2).max(3)) {
        Some(name) => bail!("unknown command {first}: did you mean {name}? `help` lists them"),
        None => bail!("unknown command {first}: `help` lists them"),
    }
}

/// The commands whose names start with the words of `topic`.
fn commands_under(kernel: &Kernel, topic: &str) -> impl Iterator<Item = &'static Command> {
    let under = move |name: &str| {
        name.strip_prefix(topic)
            .is_some_and(|rest| topic.is_empty() || rest.is_empty() || rest.starts_with(' '))
    };
    commands(kernel).filter(move |command| under(command.name))
}

fn help(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let topic = args.rest().unwrap_or_default();
    commands_under(kernel, &topic)
        .next()
        .with_context(|| alloc::format!("unknown command {topic}"))?;
    for command in commands_under(kernel, &topic) {
        match alloc::format!("{} {}", command.name, command.usage) {
            call if call.len() < 28 => println!("{call:28}{}", command.help),
            call => println!("{call}\n{:28}{}", "", command.help),
        }
    }
    Ok(())
}
