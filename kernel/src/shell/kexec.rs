//! Commands for kexec.

use anyhow::{Result, ensure};

use super::{Args, Command};
use crate::kexec::{self, Load};
use crate::{Kernel, println};

const LOAD_USAGE: &str =
    "FILE [--initrd FILE] [--append \"ARGS\"] [--relay] [--force] [--grow] [--memfd]";

pub const COMMANDS: &[Command] = &[
    Command {
        name: "kexec load",
        usage: LOAD_USAGE,
        help: "load a successor, and preserve the files",
        run: load,
    },
    Command {
        name: "kexec exec",
        usage: "[--force]",
        help: "jump to the loaded successor",
        run: exec,
    },
    Command { name: "kexec unload", usage: "", help: "drop the loaded successor", run: unload },
    Command { name: "kexec", usage: LOAD_USAGE, help: "load and jump", run: load_and_exec },
    Command {
        name: "blackout",
        usage: "",
        help: "show where the time of the last hop went",
        run: blackout,
    },
];

fn parse_load(mut args: Args) -> Result<Load> {
    Ok(Load {
        cmdline: args.option("--append")?,
        initrd: args.option("--initrd")?,
        relay: args.flag("--relay"),
        force: args.flag("--force"),
        grow: args.flag("--grow"),
        memfd: args.flag("--memfd"),
        at_once: false,
        file: args.only("FILE")?,
    })
}

fn load(kernel: &mut Kernel, args: Args) -> Result<()> {
    kexec::load(kernel, &parse_load(args)?)
}

fn exec(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let force = args.flag("--force");
    args.end()?;
    kexec::exec(kernel, force)
}

fn load_and_exec(kernel: &mut Kernel, args: Args) -> Result<()> {
    let load = Load { at_once: true, ..parse_load(args)? };
    kexec::load(kernel, &load)?;
    kexec::exec(kernel, load.force)
}

fn unload(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    ensure!(kernel.update.unload(), "no kernel is loaded");
    Ok(())
}

fn blackout(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    ensure!(kernel.is_kho_boot(), "this kernel did not start from a handover");
    let hop = &kernel.update.roster().hop;
    for (name, length) in hop.phases().chain([("total", hop.blackout())]) {
        println!("{name:<10} {:>5}.{:03} ms", length.as_millis(), length.subsec_micros() % 1000);
    }
    Ok(())
}
