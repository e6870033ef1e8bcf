//! The shell on the serial port, which is the kernel's main loop.
//!
//! The kernel has no threads. It runs one command at a time, and does all other work while it waits for
//! a key: it finishes what the start has put off, and keeps the outgoing handover up to date.

mod args;
mod commands;
pub(crate) mod files;
mod kexec;
mod kho;
mod map;
pub(crate) mod system;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use anyhow::{Context, Result, anyhow};
use baton_console::{Editor, false_space, script, split_words};
use baton_mem::{PAGE_SIZE, Size, progress};
use log::{LevelFilter, error, info, warn};

pub use self::args::Args;
pub use self::commands::Command;
use crate::arch::{clock, idle};
use crate::console::Console;
use crate::{Kernel, Moment, cmdline, print};

const PROMPT: &str = "baton> ";
/// For this long after a key, the user counts as typing a line.
const TYPING: Duration = Duration::from_secs(2);

/// Greets the user, and runs the `rc=` script, and then whatever is typed.
pub(crate) fn run(kernel: &mut Kernel) -> ! {
    greet(kernel);
    if let Some(name) = &kernel.boot.options.rc {
        kernel.announce(Moment::Script);
        let outcome = run_script(kernel, name).with_context(|| format!("rc={name}"));
        report(kernel, outcome);
    } else if !kernel.is_kho_boot()
        && let Some(archive) = kernel.boot.initrd.at_hand()
        && let Some(fault) = archive.entries().find_map(Result::err)
    {
        warn!("{fault}");
    }
    let mut editor = Editor::new(PROMPT);
    editor.after_cr = kernel.input.after_cr;
    kernel.announce(Moment::Prompt);
    loop {
        print!("{PROMPT}");
        let outcome = read_line(kernel, &mut editor).and_then(|line| run_request(kernel, &line));
        report(kernel, outcome);
    }
}

fn greet(kernel: &Kernel) {
    let participants = kernel.participants();
    // A Baton has pointed out mistyped options already, when it loaded this kernel.
    if !participants.hop.is_from_baton() {
        cmdline::warn_of_typos(&kernel.boot.cmdline);
    }
    if log::max_level() < LevelFilter::Info {
        return;
    }
    let usage = kernel.memory.usage(None);
    info!("{}", participants.hop.uname(kernel.handovers()));
    info!(
        "{} MiB of RAM on {} node(s), {} of scratch, {} file(s)",
        (usage.total * PAGE_SIZE) >> 20,
        kernel.memory.ram().nodes().len(),
        Size(usage.scratch * PAGE_SIZE),
        participants.files.count(),
    );
}

fn read_line(kernel: &mut Kernel, editor: &mut Editor) -> Result<String> {
    let mut last_key = None;
    loop {
        let Some(byte) = kernel.input.next_key() else {
            let is_typing =
                last_key.is_some_and(|time| clock::between(time, clock::now()) < TYPING);
            wait(kernel, is_typing);
            continue;
        };
        progress::note();
        // An LF that gets here may be the rest of the last line's CRLF, which starts no new line.
        last_key = (byte != b'\n').then(clock::now);
        let line = editor.feed(byte, &mut Console);
        kernel.input.after_cr = editor.after_cr;
        if let Some(line) = line {
            return Ok(line?);
        }
    }
}

/// Halts until something happens. At each tick of the timer it does the work that has been put off.
pub(crate) fn wait(kernel: &mut Kernel, is_typing: bool) {
    let is_tick = idle::wait(|| {
        kernel.announce(Moment::Waiting { is_typing });
        mem::take(&mut kernel.is_busy)
    });
    if is_tick {
        kernel.update.idle();
        kernel.announce(Moment::Idle);
    }
}

fn report(kernel: &mut Kernel, outcome: Result<()>) {
    if let Err(cause) = outcome {
        kernel.failures += 1;
        error!("{cause:#}");
    }
}

fn run_script(kernel: &mut Kernel, name: &str) -> Result<()> {
    // Reading the script may mean unpacking the initrd, which is too much work for a start.
    kernel.update.begin();
    kernel.announce(Moment::Request);
    let bytes = kernel.boot.initrd.find(name);
    let text = script::decode(bytes.with_context(|| format!("cannot read {name}"))?)?;
    for line in script::lines(&text) {
        let outcome = run_request(kernel, line);
        report(kernel, outcome);
    }
    Ok(())
}

/// Runs a line that has been typed or is in the script.
fn run_request(kernel: &mut Kernel, line: &str) -> Result<()> {
    let words = split_words(line)?;
    get_ready(kernel, &words);
    kernel.announce(Moment::Request);
    run_words(kernel, words).map_err(|error| match false_space(line) {
        Some(space) => anyhow!(
            "{error:#}; the line has a no-break or invisible space, U+{:04X}, which does not end a word: type it again",
            u32::from(space)
        ),
        None => error,
    })
}

/// Runs a line for an extension.
pub(crate) fn run_line(kernel: &mut Kernel, line: &str) -> Result<()> {
    let words = split_words(line)?;
    get_ready(kernel, &words);
    run_words(kernel, words)
}

/// Does what the start has put off, as far as a line needs it. Beginning the next handover takes
/// longer than a read of a file, so a read right after a hop does not wait for that.
fn get_ready(kernel: &mut Kernel, words: &[String]) {
    kernel.update.finish_restoring();
    if !files::only_reads_store(kernel, words) {
        kernel.update.begin();
    }
}

fn run_words(kernel: &mut Kernel, words: Vec<String>) -> Result<()> {
    if words.is_empty() {
        return Ok(());
    }
    kernel.boot.initrd.has_warned.set(false);
    let command = commands::find(kernel, &words)?;
    (command.run)(kernel, Args::new(command, words))
}
