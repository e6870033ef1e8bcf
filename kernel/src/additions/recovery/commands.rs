//! The shell commands for trials and crashes.
//!
//! A recovery keeps the machine running, so a crash could easily go unnoticed. Its record therefore
//! stays until a user clears it, and until then `exit` gives the status of a panic.

use core::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use baton_console::Escaped;
use baton_recovery::{Reason, Rollback};

use super::for_others::last_crash;
use super::net::Net;
use super::rollback::roll_back;
use super::{name_in, name_of, recovery, trial};
use crate::arch::power;
use crate::image::manifest;
use crate::shell::{Args, Command, system};
use crate::{Kernel, print, println};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "status",
        usage: "",
        help: "show whether this kernel is on trial, and where a rollback leads",
        run: status,
    },
    Command { name: "confirm", usage: "", help: "end a trial, and keep this kernel", run: confirm },
    Command {
        name: "rollback",
        usage: "[--force]",
        help: "go back to the last good kernel",
        run: rollback,
    },
    Command { name: "crash", usage: "", help: "print the report of the last crash", run: show },
    Command {
        name: "crash clear",
        usage: "",
        help: "forget it, so that exit gives its code again",
        run: clear,
    },
    Command { run: exit, ..system::EXIT },
];

fn status(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    let running = name_in(&manifest());
    let Some(recovery) = recovery(kernel) else {
        println!("running   {running}, with no safety net");
        return Ok(());
    };
    let kernels = &recovery.kernels;
    if kernel.handovers().refusal().is_some() && kernels.standing.deadline().is_none() {
        println!("running   {running}, in rescue mode");
    } else {
        println!("running   {running}, {}", trial::describe(recovery));
    }
    match &kernels.good {
        Some(good) if good.cmdline == kernels.cmdline => {
            println!("rollback  leads to {}", name_of(&good.image));
        }
        Some(good) => {
            let (name, cmdline) = (name_of(&good.image), Escaped(&good.cmdline));
            println!("rollback  leads to {name}, with the command line \"{cmdline}\"");
        }
        None => println!("rollback  has no way back: no good kernel is kept other than this one"),
    }
    if let Some(Rollback { from, reason }) = recovery.rollback {
        println!("given up  {}, because {reason}", name_in(&from));
    }
    Ok(())
}

fn confirm(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    trial::confirm(kernel)?;
    println!("{} is good", name_in(&manifest()));
    Ok(())
}

fn rollback(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let force = args.flag("--force");
    args.end()?;
    roll_back(kernel, Reason::Asked, force)
}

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
