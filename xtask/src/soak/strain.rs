//! Hops under strain: the shortest watchdog, a console that stalls, large files, compressed
//! initrds, and loads that have to grow scratch when memory is nearly full.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::model::{Model, REGION};
use crate::images::{self, INITRD, KERNEL, TEAL};
use crate::link::Link;
use crate::machine::Machine;
use crate::project::{self, Project};
use crate::qemu::Config;
use crate::setup;
use crate::shell::{number_after, pattern_crc};

pub const SHAPE: &str = "--memory 512M --append \"quiet watchdog=1\"";
/// Longer than the watchdog allows.
const STALL: Duration = Duration::from_millis(1500);
/// An initrd with this much padding needs more scratch than the machine has.
const PADDING: usize = 20 << 20;

/// A file that takes up memory for one hop.
struct Filler {
    seed: u64,
    size: u64,
}

pub fn soak(project: &Project, hops: usize, rng: &mut Rng) -> Result<()> {
    setup::ensure_installed(project, &setup::COMPRESSORS)?;
    let plain = project::read(&project.dist.join(INITRD))?;
    let initrds = [images::compress("gzip", &plain)?, images::compress("zstd", &plain)?, plain];
    let mut config = Config::from_flags(SHAPE)?;
    config.append += REGION;
    let (mut machine, mut model) = (Machine::boot(project, &config)?, Model::default());
    for hop in 1..=hops {
        let initrd = &initrds[rng.usize(..initrds.len())];
        make_hop(&mut machine, &mut model, initrd, rng).with_context(|| format!("in hop {hop}"))?;
        ensure!(machine.hop()? as usize == hop, "a kernel has crashed in hop {hop}");
    }
    machine.shut_down()
}

fn make_hop(machine: &mut Machine, model: &mut Model, initrd: &[u8], rng: &mut Rng) -> Result<()> {
    let (grows, relay) = (rng.bool(), rng.bool());
    model.change(machine, rng.usize(..8), rng)?;
    run_with_stalls(machine, "help", rng)?;
    let initrd = [initrd, &vec![0; if grows { PADDING } else { 0 }]].concat();
    Link::connect(machine.instance())?.put("ramdisk", initrd.len() as u64, &mut &initrd[..])?;
    machine.run(&format!("cp {} next", [KERNEL, TEAL][rng.usize(..2)]))?;

    let mut fillers = fill_nearly(machine, rng)?;
    let flags = if relay { "--grow --relay" } else { "--grow" };
    load_as_advised(machine, &format!("kexec load next --initrd ramdisk {flags}"), &mut fillers)?;
    let noise = run_with_stalls(machine, "kexec exec", rng)?;
    ensure!(noise.is_empty(), "the successor printed:\n{noise}");
    model.hop(relay);

    machine.poison()?;
    for Filler { seed, size } in fillers {
        let name = format!("filler-{seed}");
        ensure!(machine.sum(&name)? == pattern_crc(size, seed), "{name} has changed");
        machine.run(&format!("rm {name}"))?;
    }
    machine.run("rm next")?;
    machine.run("rm ramdisk")?;
    if grows {
        machine.run("kho shrink")?;
    }
    model.verify(machine).map(drop)
}

fn run_with_stalls(machine: &mut Machine, line: &str, rng: &mut Rng) -> Result<String> {
    if rng.u8(..4) == 0 {
        machine.run_unread(line, rng.usize(..12), STALL)
    } else {
        machine.run(line)
    }
}

/// Fills all but at most 48 MiB with files, large ones first.
fn fill_nearly(machine: &mut Machine, rng: &mut Rng) -> Result<Vec<Filler>> {
    let mut left = (machine.free_kib()? << 10) - rng.u64(1 << 20..48 << 20);
    let mut fillers = Vec::new();
    while left > 0 {
        let size = if left > 1 << 20 { rng.u64(left / 8..left / 2) } else { left };
        let seed = fillers.len() as u64;
        machine.run(&format!("fill filler-{seed} {size} --seed {seed}"))?;
        fillers.push(Filler { seed, size });
        left -= size;
    }
    Ok(fillers)
}

/// If the load is refused, nothing may have moved, and freeing what it names has to be enough.
fn load_as_advised(machine: &mut Machine, load: &str, fillers: &mut Vec<Filler>) -> Result<()> {
    let before = machine.ls()?;
    let output = machine.command(load)?;
    if !output.contains("error: ") {
        return Ok(());
    }
    ensure!(machine.ls()? == before, "files have moved, although the load said:\n{output}");
    let mut lacking = number_after::<u64>(&output, "free ")? << 10;
    ensure!(lacking < 80 << 20, "the advice is far too high:\n{output}");
    while lacking > 0 {
        let Filler { seed, size } = fillers.pop().context("there is nothing left to remove")?;
        machine.run(&format!("rm filler-{seed}"))?;
        lacking = lacking.saturating_sub(size);
    }
    machine.run(load).map(drop)
}
