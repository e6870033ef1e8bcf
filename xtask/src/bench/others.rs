//! The measurements that are not of a hop between two kernels of one kind.

use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};

use super::GIB;
use super::results::{Other, Series};
use super::subject::{PAUSE, config, time};
use crate::images::KERNEL;
use crate::inspect::Qmp;
use crate::linux::{self, Peer};
use crate::machine::Machine;
use crate::project::Project;
use crate::qemu::Config;
use crate::shell::{number_after, pattern_crc};

/// How long a program looks for a pause, in milliseconds.
const WINDOW: u32 = 200;

fn other(key: &str, title: &str, series: Series) -> Other {
    Other { key: key.into(), title: title.into(), series }
}

/// From an NMI to the prompt of the kernel that takes over. The report is printed in between.
pub fn crash(project: &Project, accel: &str, rounds: usize) -> Result<Other> {
    let (mut machine, mut series) =
        (Machine::boot(project, &config(GIB, accel)?)?, Series::default());
    let mut qmp = Qmp::connect(machine.instance())?;
    machine.run("put f0 0")?;
    for _ in 0..rounds {
        thread::sleep(PAUSE);
        let start = Instant::now();
        qmp.call("inject-nmi", serde_json::json!({}))?;
        machine.wait_for_prompt()?;
        series.push(start.elapsed().as_secs_f64() * 1e3);
        ensure!(machine.run("get f0")? == "0\n", "the file has changed");
    }
    Ok(other("crash", "from a crash to the prompt", series))
}

/// The longest pause that a spinning program sees in a hop, that with no hop, and the blackout.
pub fn pauses(project: &Project, accel: &str, cpus: u8, rounds: usize) -> Result<[Other; 3]> {
    let mut machine = Machine::boot(project, &Config { cpus, ..config(GIB, accel)? })?;
    let [mut with_hop, mut without, mut blackout]: [Series; 3] = Default::default();
    for hops in [true, false].into_iter().cycle().take(2 * rounds) {
        machine.run(&format!("kexec load {KERNEL}"))?;
        let id = machine.run(&format!("start pause {WINDOW}"))?;
        machine.await_aside("spinning")?;
        if hops {
            blackout.push(time(&mut machine, "kexec exec", PAUSE / 10)?.0);
        }
        // Typing would keep the kernel, and the host, busy meanwhile.
        machine.await_aside("longest")?;
        let longest: f64 = number_after(&std::mem::take(&mut machine.aside), "us: ")?;
        if hops { &mut with_hop } else { &mut without }.push(longest / 1e3);
        machine.run(&format!("wait {}", id.trim()))?;
    }
    Ok([
        ("pause", "a program's longest pause in a hop", with_hop),
        ("calm", "the same with no hop", without),
        ("blackout", "the blackout of those hops", blackout),
    ]
    .map(|(key, title, series)| {
        other(&format!("{key}-{cpus}"), &format!("{cpus} CPU(s): {title}"), series)
    }))
}

/// The load and the blackout of a hop to Linux with 1 GiB of files.
pub fn to_linux(project: &Project, accel: &str, peer: &Peer, rounds: usize) -> Result<[Other; 2]> {
    let mut config = config(8 * GIB, accel)?;
    peer.equip(&mut config, false);
    let (mut machine, crc) = (Machine::boot(project, &config)?, pattern_crc(GIB, 0));
    let [mut load, mut blackout]: [Series; 2] = Default::default();
    machine.run("fill big 1G")?;
    for _ in 0..rounds {
        load.push(time(&mut machine, &format!("kexec load {} --grow", linux::IMAGE), PAUSE)?.0);
        blackout.push(time(&mut machine, "kexec exec", PAUSE)?.0);
        ensure!(
            machine.prompt.starts_with("linux") && machine.sum("big")? == crc,
            "the data has changed"
        );
        machine.run(&format!("kexec {KERNEL}"))?;
    }
    Ok([
        other("to-linux-load", "to Linux with 1 GiB of files: the load", load),
        other("to-linux-blackout", "to Linux with 1 GiB of files: the blackout", blackout),
    ])
}
