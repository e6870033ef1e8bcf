//! The commands for kexec. They also take the flags of Linux's `kexec` program, which many users know.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Result, ensure};

use super::{Args, Command};
use crate::arch::clock;
use crate::loader::Load;
use crate::{ADDITIONS, Kernel, kexec, println};

pub const LOAD_USAGE: &str = "FILE [--initrd FILE] [--append \"ARGS\"] [--relay] [--force]";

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
const WITHOUT_EFFECT: &str =
    "-f -s --kexec-file-syscall -a --kexec-syscall-auto -c --kexec-syscall --reuseinitrd";

fn skip_flags_without_effect(args: &mut Args) {
    for flag in WITHOUT_EFFECT.split(' ') {
        args.flag(flag);
    }
}

/// The flags that additions give to a load.
pub fn added_flags() -> impl Iterator<Item = &'static str> {
    ADDITIONS.iter().flat_map(|addition| addition.syntax().load_flags).copied()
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
    let mut flags = Vec::new();
    for usage in added_flags() {
        flags.extend(match usage.split_once(' ') {
            Some((name, _)) => args.option(name)?.map(|value| format!("{name}={value}")),
            None => args.flag(usage).then(|| usage.into()),
        });
    }
    Ok(Load {
        cmdline,
        initrd: either(&mut args, "--initrd", "--ramdisk")?,
        relay: args.flag("--relay"),
        force: args.flag("--force"),
        flags,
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

/// With a flag of kexec-tools, such as `-l`, it does the work of one of the other three commands.
fn load_and_exec(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let is_load = args.flag("-l") | args.flag("--load");
    let is_exec = args.flag("-e") | args.flag("--exec");
    if args.flag("-u") | args.flag("--unload") {
        ensure!(!is_load && !is_exec, "-u cannot go with -l or -e");
        skip_flags_without_effect(&mut args);
        args.end()?;
        // For kexec-tools it is no error if nothing is loaded.
        kernel.update.unload();
        return Ok(());
    } else if is_load && !is_exec {
        return load(kernel, args);
    } else if is_exec && !is_load {
        return exec(kernel, args);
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
    let hop = &kernel.participants().hop;
    for (name, length) in hop.phases().chain([("total", hop.blackout())]) {
        println!("{name:<10} {:>5}.{:03} ms", length.as_millis(), length.subsec_micros() % 1000);
    }
    Ok(())
}
