//! What the kernel's own work costs a program, and how that cost grows.

use std::time::Instant;

use anyhow::Result;
use serde_json::json;

use super::GIB;
use super::results::{Other, Series};
use super::subject::{PAUSE, config, time};
use crate::images::{self, KERNEL};
use crate::inspect::Qmp;
use crate::link::Link;
use crate::machine::{Machine, TIME_OUT};
use crate::project::{self, Project};
use crate::qemu::Config;
use crate::shell::number_after;
use crate::waits::Waits;

const LONG_COMMANDS: [(&str, &str); 3] =
    [("fill", "fill big 500M"), ("sum", "sum big"), ("cp", "cp big copy")];

/// The longest wait of a system call on the second CPU, during long commands and during an update.
/// Also the time of those commands when no program runs.
pub fn waits(project: &Project, accel: &str, rounds: usize) -> Result<Vec<Other>> {
    let mut machine = Machine::boot(project, &Config { cpus: 2, ..config(2 * GIB, accel)? })?;
    let mut rows = Rows::default();
    // The host gives a page to the machine only when it is first written, which takes long.
    machine.run("fill big 1900M")?;
    machine.run("rm big")?;
    for (key, line) in LONG_COMMANDS.iter().cycle().take(3 * rounds) {
        rows.add(
            &format!("time-{key}"),
            &format!("{line}, with no program"),
            time(&mut machine, line, PAUSE)?.0,
        );
    }
    let (mut waits, image) =
        (Waits::start(&mut machine)?, project::read(&project.dist.join(KERNEL))?);
    for _ in 0..rounds {
        for (key, line) in LONG_COMMANDS {
            waits.take(&mut machine)?;
            machine.run(line)?;
            rows.add(
                &format!("wait-{key}"),
                &format!("longest wait during {line}"),
                waits.take(&mut machine)?.longest,
            );
        }
        std::thread::sleep(10 * PAUSE);
        rows.add("wait-calm", "longest wait in an idle second", waits.take(&mut machine)?.longest);
    }
    machine.run("rm big")?;
    machine.run("rm copy")?;
    for _ in 0..3 * rounds {
        waits.take(&mut machine)?;
        let mut link = Link::connect(machine.instance())?;
        link.put("next", image.len() as u64, &mut &image[..])?;
        link.kexec("next")?;
        drop(link);
        machine.wait_for_prompt()?;
        rows.add(
            "wait-update",
            "longest wait during a push, its load and its hop",
            waits.take(&mut machine)?.longest,
        );
        machine.run("kexec load next")?;
        rows.add(
            "wait-blackout",
            "the blackout of such a hop",
            time(&mut machine, "kexec exec", PAUSE)?.0,
        );
    }
    Ok(rows.0)
}

/// The time of a thousand pairs of `munmap` and `mmap`, among few mappings and among many.
pub fn mappings(project: &Project, accel: &str, rounds: usize) -> Result<Vec<Other>> {
    let (mut machine, mut rows) = (Machine::boot(project, &config(GIB, accel)?)?, Rows::default());
    for count in [400, 4000].into_iter().cycle().take(2 * rounds) {
        let id = machine.run(&format!("start maps {count}"))?;
        let output = machine.run(&format!("wait {}", id.trim()))?;
        let nanos: f64 = number_after(&(std::mem::take(&mut machine.aside) + &output), "in ns: ")?;
        rows.add(
            &format!("maps-{count}"),
            &format!("1,000 munmap and mmap among {count} mappings"),
            nanos / 1e3,
        );
    }
    Ok(rows.0)
}

/// The millions of instructions from a program's last answered system call before a hop or a crash
/// to its first one after.
pub fn instructions(project: &Project) -> Result<Vec<Other>> {
    let small_programs = ["start holds"; 127].join("\n");
    let files: String = (0..100_000).map(|n| format!("put f{n} {n}\n")).collect();
    let mut rows = Rows::default();
    for (key, title, script) in [
        ("small", "one small program", ""),
        ("large", "a program of 1 GiB", "start holds 512 2048"),
        ("sparse", "25,600 pages 2 MiB apart", "start holds 25600"),
        ("many", "128 small programs", &small_programs),
        ("files", "100,000 files", &files),
    ] {
        let mut config = config(2 * GIB, "tcg")?;
        // Each instruction then takes one nanosecond of the guest's time.
        config.qemu_args.extend(["-icount".into(), "shift=0,sleep=off".into()]);
        config.initrd = Some(images::initrd_with(project, &[("rc", script.as_bytes())])?);
        config.append += " rc=rc";
        let (mut machine, start) = (Machine::boot(project, &config)?, Instant::now());
        while machine.run("ps")?.contains(" running ") {
            anyhow::ensure!(start.elapsed() < TIME_OUT, "the programs do not fall asleep");
        }
        let mut waits = Waits::start(&mut machine)?;
        for _ in 0..2 {
            machine.run(&format!("kexec load {KERNEL} --append quiet"))?;
            // The program has to make calls in between, or its wait would include the load.
            time(&mut machine, "kexec exec", PAUSE)?;
        }
        rows.add(
            &format!("hop-{key}"),
            &format!("M instr. in a hop: {title}"),
            waits.take(&mut machine)?.hop,
        );
        if key == "files" {
            Qmp::connect(machine.instance())?.call("inject-nmi", json!({}))?;
            machine.wait_for_prompt()?;
            rows.add(
                "crash-files",
                &format!("M instr. in a crash: {title}"),
                waits.take(&mut machine)?.hop,
            );
        }
    }
    Ok(rows.0)
}

/// Measurements in the order of their first samples.
#[derive(Default)]
struct Rows(Vec<Other>);

impl Rows {
    fn add(&mut self, key: &str, title: &str, sample: f64) {
        let index = self.0.iter().position(|row| row.key == key).unwrap_or_else(|| {
            self.0.push(Other::new(key, title, Series::default()));
            self.0.len() - 1
        });
        self.0[index].series.push(sample);
    }
}
