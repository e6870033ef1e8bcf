//! The shell commands that start, list, wait for and end programs.
//!
//! A program runs in the background and may outlive the kernel that started it, so the commands
//! name it by an id that stays the same across hops.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::iter;

use anyhow::{Context, Result, bail};
use baton_console::Escaped;
use baton_mem::PAGE_SIZE;

use super::{output, programs};
use crate::arch::serial;
use crate::hop::MAX_TYPED_AHEAD;
use crate::shell::{self, Args, Command};
use crate::{Kernel, println};

/// The keys that interrupt `wait`: Ctrl-C, and Ctrl-G for terminals on which Ctrl-C ends the
/// machine.
const STOP_KEYS: [u8; 2] = [0x03, 0x07];

pub const COMMANDS: &[Command] = &[
    Command {
        name: "start",
        usage: "FILE [ARG...]",
        help: "start a static Linux program, and print its id",
        run: start,
    },
    Command {
        name: "wait",
        usage: "ID",
        help: "wait for a program's exit status; Ctrl-C or Ctrl-G gives up",
        run: wait,
    },
    Command { name: "ps", usage: "", help: "list the programs", run: ps },
    Command {
        name: "kill",
        usage: "ID",
        help: "end a program, and free all that it had",
        run: kill,
    },
];

fn start(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let mut words = vec![args.required("FILE")?];
    words.extend(iter::from_fn(|| args.optional()));
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    println!(
        "{}",
        super::start(kernel, &words).with_context(|| format!("cannot start {}", words[0]))?
    );
    Ok(())
}

fn id(args: Args) -> Result<u64> {
    let word = args.only("ID")?;
    word.parse().ok().with_context(|| format!("there is no program {word}: `ps` lists the ids"))
}

fn wait(kernel: &mut Kernel, args: Args) -> Result<()> {
    let id = id(args)?;
    let status = loop {
        let found = programs(kernel).list().find(|program| program.id == id);
        if let Some(status) = found.with_context(|| format!("there is no program {id}"))?.status {
            break status;
        }
        // Other keys are kept for the shell. When there is no more room, they wait in the UART.
        match (kernel.input.typed_ahead.len() < MAX_TYPED_AHEAD).then(serial::read).flatten() {
            Some(key) if STOP_KEYS.contains(&key) => {
                output::end_line();
                bail!("gave up waiting: program {id} goes on");
            }
            Some(key) => kernel.input.typed_ahead.push(key),
            None => shell::wait(kernel, false),
        }
    };
    super::remove(kernel, id)?;
    output::end_line();
    println!("exit {status}");
    Ok(())
}

fn ps(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    println!("   ID  STATE     CPU      MEMORY  HOPS  NAME");
    let after = |last: u64| {
        programs(kernel).list().filter(|program| program.id > last).min_by_key(|program| program.id)
    };
    for program in iter::successors(after(0), |last| after(last.id)) {
        let kib = program.pages.saturating_mul(PAGE_SIZE) / 1024;
        println!(
            "{:>5}  {:<8}  {:>3}  {kib:>6} KiB  {:>4}  {}",
            program.id,
            program.state,
            program.cpu,
            program.hops,
            Escaped(program.name)
        );
    }
    Ok(())
}

fn kill(kernel: &mut Kernel, args: Args) -> Result<()> {
    super::remove(kernel, id(args)?)?;
    output::end_line();
    Ok(())
}
