//! Commands for kexec.

use alloc::format;
use alloc::string::String;

use anyhow::{Result, bail, ensure};

use super::{Args, Command};
use crate::arch::clock;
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

/// Flags of kexec-tools that choose a system call, or ask for what happens here anyway.
const WITHOUT_EFFECT: [&str; 8] = [
    "-f",
    "-s",
    "--kexec-file-syscall",
    "-a",
    "--kexec-syscall-auto",
    "-c",
    "--kexec-syscall",
    "--reuseinitrd",
];

fn skip_flags_without_effect(args: &mut Args) {
    WITHOUT_EFFECT.into_iter().for_each(|flag| _ = args.flag(flag));
}

/// The value of an option that has two names.
fn either(args: &mut Args, name: &str, other: &str) -> Result<Option<String>> {
    let (value, second) = (args.option(name)?, args.option(other)?);
    ensure!(value.is_none() || second.is_none(), "{name} and {other} are the same: give one");
    Ok(value.or(second))
}

fn parse_load(kernel: &Kernel, mut args: Args) -> Result<Load> {
    let mut cmdline = either(&mut args, "--append", "--command-line")?;
    if args.flag("--reuse-cmdline") {
        cmdline = cmdline.map(|more| format!("{} {more}", kernel.boot.cmdline).trim().into());
    }
    skip_flags_without_effect(&mut args);
    Ok(Load {
        cmdline,
        initrd: either(&mut args, "--initrd", "--ramdisk")?,
        relay: args.flag("--relay"),
        force: args.flag("--force"),
        grow: args.flag("--grow"),
        memfd: args.flag("--memfd"),
        at_once: false,
        file: args.only("FILE")?,
    })
}

fn load(kernel: &mut Kernel, args: Args) -> Result<()> {
    let load = parse_load(kernel, args)?;
    kexec::load(kernel, &load)
}

fn exec(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let force = args.flag("--force");
    skip_flags_without_effect(&mut args);
    args.end()?;
    kexec::exec(kernel, force)
}

/// It takes the flags with which kexec-tools chooses the other three, too.
fn load_and_exec(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let mut has = |names: [&str; 2]| names.map(|name| args.flag(name)).contains(&true);
    match [["-l", "--load"], ["-e", "--exec"], ["-u", "--unload"]].map(&mut has) {
        [true, false, false] => return load(kernel, args),
        [false, true, false] => return exec(kernel, args),
        [false, false, true] => {
            skip_flags_without_effect(&mut args);
            // As there, it is no error if nothing is loaded.
            return args.end().map(|()| _ = kernel.update.unload());
        }
        [_, _, false] => {}
        [_, _, true] => bail!("-u cannot go with -l or -e"),
    }
    let load = Load { at_once: true, ..parse_load(kernel, args)? };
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
    ensure!(
        clock::measured_ticks_per_ms().is_some(),
        "this machine has no timer to tell the time by"
    );
    let hop = &kernel.update.roster().hop;
    for (name, length) in hop.phases().chain([("total", hop.blackout())]) {
        println!("{name:<10} {:>5}.{:03} ms", length.as_millis(), length.subsec_micros() % 1000);
    }
    Ok(())
}
