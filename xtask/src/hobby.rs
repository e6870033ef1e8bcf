//! Kernels that the `bootloader` crate starts, and that update themselves with `baton-live`.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use serde_json::json;

use crate::images;
use crate::inspect::Qmp;
use crate::machine::Machine;
use crate::project::Project;
use crate::qemu::{self, Boot, Config};
use crate::setup::{self, step};
use crate::terminal::narrate;

pub const DEMO: &str = "hobby";
pub const SUMMARY: &str = "A kernel of one's own: two versions take turns at one picture.";
pub const FOLDER: &str = "demos/hobby";
/// The package with the kernels that the scenarios run.
pub const TEST_PACKAGE: &str = "baton-hobby-tests";

/// Plays the demo, and saves the screen.
pub fn demo(project: &Project) -> Result<()> {
    narrate(SUMMARY);
    let disks = build_disks(project, &project.root()?.join(FOLDER))?;
    let mut machine = start(project, Boot::Bios, &disks.bios, "128M")?;
    follow(&mut machine, |line| println!("{line}"))?;
    let picture = project.dist.join("hobby.png");
    std::fs::create_dir_all(&project.dist)?;
    let arguments = json!({ "filename": picture, "format": "png" });
    Qmp::connect(machine.instance())?.call("screendump", arguments)?;
    narrate(&format!("The screen is in {}, and the code in {FOLDER}.", picture.display()));
    Ok(())
}

pub struct Disks {
    pub bios: PathBuf,
    pub uefi: PathBuf,
}

/// `cargo VERB` in the demo's `folder`, or in a copy of it.
pub fn cargo(project: &Project, folder: &Path, verb: &str) -> Result<Command> {
    let mut cargo = images::bootloader_cargo(project, verb)?;
    cargo.current_dir(folder);
    Ok(cargo)
}

pub fn build_disks(project: &Project, folder: &Path) -> Result<Disks> {
    step(
        "Building the kernel and its disks (the first time, a few minutes)",
        cargo(project, folder, "build")?,
    )?;
    let paths = setup::output(cargo(project, folder, "run")?.args(["--", "--disks"]))?;
    let (bios, uefi) = paths.split_once('\n').context("the demo has named no disks")?;
    Ok(Disks { bios: bios.into(), uefi: uefi.into() })
}

/// Starts a machine with that much `memory` from `disk`.
pub fn start(project: &Project, boot: Boot, disk: &Path, memory: &str) -> Result<Machine> {
    let mut config = Config::from_flags(&format!("--memory {memory}"))?;
    (config.kernel, config.initrd) = (Some(Vec::new()), Some(Vec::new()));
    config.qemu_args = qemu::disk_arguments(project, boot, disk)?;
    config.qemu_args.push("-snapshot".into());
    Machine::start(project, &config)
}

/// Shows each line of the demo to `visit`, up to its last.
pub fn follow(machine: &mut Machine, mut visit: impl FnMut(&str)) -> Result<()> {
    loop {
        let (_, start) = machine.read_until(&["hop ", "done", "panic"], false)?;
        let line = format!("{start}{}", machine.read_until(&["\n"], false)?.0);
        visit(&line);
        match start {
            "done" => return Ok(()),
            "panic" => bail!("the kernel has failed: {line}"),
            _ => {}
        }
    }
}
