//! A build that starts well and is bad all the same, for `demo trial`. Its `sum` gives a wrong
//! answer, and its `mem` never returns.
#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use anyhow::Result;
use baton_kernel::shell::{Args, Command};
use baton_kernel::{Extension, Kernel, println};

fn wrong_sum(_: &mut Kernel, args: Args) -> Result<()> {
    println!("00000000  {}", args.only("NAME")?);
    Ok(())
}

fn hang(_: &mut Kernel, _: Args) -> Result<()> {
    loop {
        core::hint::spin_loop();
    }
}

const COMMANDS: &[Command] = &[
    Command { name: "sum", usage: "NAME", help: "print a wrong checksum", run: wrong_sum },
    Command { name: "mem", usage: "", help: "hang", run: hang },
];

baton_kernel::kernel!("flawed", Extension { commands: COMMANDS, ..Extension::NONE });
