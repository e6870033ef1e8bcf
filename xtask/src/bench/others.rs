//! The measurements that are not of a hop between two kernels of one kind.

use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};

use super::GIB;
use super::results::{Other, Series};
use super::subject::{PAUSE, config, time};
use crate::images::{self, KERNEL};
use crate::inspect::Qmp;
use crate::linux::{self, Peer};
use crate::machine::Machine;
use crate::project::Project;
use crate::qemu::Config;
use crate::shell::{number_after, pattern_crc};

/// How long a program looks for a pause, in milliseconds.
const WINDOW: u32 = 400;
/// How many calls of each kind are timed at once.
const CALLS: u32 = 20_000;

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
    Ok(Other::new("crash", "from a crash to the prompt", series))
}

/// The longest pause that a program sees on its clock in a load and a hop, that with no hop, and the blackout.
pub fn pauses(project: &Project, accel: &str, cpus: u8, rounds: usize) -> Result<[Other; 3]> {
    let mut machine = Machine::boot(project, &Config { cpus, ..config(GIB, accel)? })?;
    let [mut with_hop, mut without, mut blackout]: [Series; 3] = Default::default();
    for hops in [true, false].into_iter().cycle().take(2 * rounds) {
        let id = machine.run(&format!("start pause {WINDOW}"))?;
        machine.await_aside("spinning")?;
        if hops {
            machine.run(&format!("kexec load {KERNEL}"))?;
            blackout.push(time(&mut machine, "kexec exec", PAUSE / 10)?.0);
        }
        // Typing would keep the kernel, and the host, busy meanwhile.
        machine.await_aside("longest")?;
        let longest: f64 = number_after(&std::mem::take(&mut machine.aside), "us: ")?;
        if hops { &mut with_hop } else { &mut without }.push(longest / 1e3);
        machine.run(&format!("wait {}", id.trim()))?;
    }
    Ok([
        ("pause", "longest pause in a load and a hop", with_hop),
        ("calm", "the same with no hop", without),
        ("blackout", "the blackout of those hops", blackout),
    ]
    .map(|(key, title, series)| {
        Other::new(&format!("{key}-{cpus}"), &format!("{cpus} CPU(s): {title}"), series)
    }))
}

/// The time of a thousand calls of `getpid`, of `pread` and of the clock: on one CPU, on two, and on Linux.
pub fn calls(
    project: &Project,
    accel: &str,
    peer: Option<&Peer>,
    rounds: usize,
) -> Result<Vec<Other>> {
    let mut configs = Vec::new();
    for cpus in [1, 2] {
        configs.push((
            cpus.to_string(),
            format!("{cpus} CPU(s)"),
            Config { cpus, ..config(GIB, accel)? },
        ));
    }
    if let Some(peer) = peer {
        let mut linux = config(GIB, accel)?;
        peer.equip(&mut linux, true);
        linux.initrd = Some([&peer.initrd[..], &images::initrd_with(project, &[])?].concat());
        configs.push(("linux".into(), "Linux".into(), linux));
    }
    let mut others = Vec::new();
    for (key, title, config) in configs {
        let mut machine = Machine::boot(project, &config)?;
        let [mut getpid, mut pread, mut clock]: [Series; 3] = Default::default();
        if key != "linux" {
            // That puts the file which it reads into the store.
            machine.run("cp calls calls")?;
        }
        for _ in 0..rounds {
            let output = if key == "linux" {
                machine.run(&format!("run calls {CALLS}"))?
            } else {
                let id = machine.run(&format!("start calls {CALLS}"))?;
                machine.await_aside("clock in")?;
                machine.run(&format!("wait {}", id.trim()))?;
                std::mem::take(&mut machine.aside)
            };
            getpid.push(number_after::<f64>(&output, "getpid in ns: ")? / 1e3);
            pread.push(number_after::<f64>(&output, "pread in ns: ")? / 1e3);
            clock.push(number_after::<f64>(&output, "clock in ns: ")? / 1e3);
        }
        others.push(Other::new(
            &format!("getpid-{key}"),
            &format!("{title}: 1,000 calls of getpid"),
            getpid,
        ));
        others.push(Other::new(
            &format!("pread-{key}"),
            &format!("{title}: 1,000 calls of pread"),
            pread,
        ));
        others.push(Other::new(
            &format!("clock-{key}"),
            &format!("{title}: 1,000 readings of the clock"),
            clock,
        ));
    }
    Ok(others)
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
        Other::new("to-linux-load", "to Linux with 1 GiB of files: the load", load),
        Other::new("to-linux-blackout", "to Linux with 1 GiB of files: the blackout", blackout),
    ])
}
