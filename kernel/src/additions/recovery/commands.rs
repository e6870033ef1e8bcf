//! The shell commands that show and clear the record of the last crash.
//!
//! A recovery keeps the machine running, so a crash could easily go unnoticed. The record therefore
//! stays until a user clears it, and until then `exit` gives the status of a panic.

use core::sync::atomic::Ordering::Relaxed;

use anyhow::Result;

use super::for_others::last_crash;
use super::net::Net;
use crate::arch::power;
use crate::shell::{Args, Command, system};
use crate::{Kernel, print, println};

pub const COMMANDS: &[Command] = &[
    Command { name: "crash", usage: "", help: "print the report of the last crash", run: show },
    Command {
        name: "crash clear",
        usage: "",
        help: "forget it, so that exit gives its code again",
        run: clear,
    },
    Command { run: exit, ..system::EXIT },
];

fn show(_: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    match last_crash() {
        Some(crash) => print!("{crash}"),
        None => println!("no crash is on record"),
    }
    Ok(())
}

fn clear(_: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    if let Some(net) = Net::active() {
        net.control().is_on_record.store(0, Relaxed);
    }
    Ok(())
}

fn exit(_: &mut Kernel, args: Args) -> Result<()> {
    let status = system::exit_status(args)?;
    // A script that relies on the status must not take a recovery for a clean run.
    power::exit(if last_crash().is_some() { power::PANIC_STATUS } else { status })
}
