//! Commands for the record of a crash.

use anyhow::Result;

use crate::shell::{Args, Command};
use crate::{Kernel, print, println, recovery};

pub const COMMANDS: &[Command] = &[
    Command { name: "crash", usage: "", help: "print the report of the last crash", run: show },
    Command {
        name: "crash clear",
        usage: "",
        help: "forget it, so that exit gives its code again",
        run: clear,
    },
];

fn show(_: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    match recovery::last_crash() {
        Some(crash) => print!("{crash}"),
        None => println!("no crash is on record"),
    }
    Ok(())
}

fn clear(_: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    recovery::clear_crash();
    Ok(())
}
