//! What Linux writes, on several shapes of machine. Baton has to find nothing wrong with it.

use anyhow::{Result, ensure};

use super::Case;
use super::rig::{MIB, Rig, Shape, expect, expect_no_complaint};
use super::subject::{KEXEC, MEMFDS, SELF_TEST, Subject};
use crate::images::KERNEL;
use crate::inspect::{self, Dump};
use crate::shell::pattern_crc;

const SHAPES: [(&str, Shape); 5] = [
    ("small", Shape::SMALL),
    ("four-cpus", Shape { cpus: 4, ..Shape::SMALL }),
    ("nodes", Shape::NODES),
    ("above-4-gib", Shape::HIGH),
    ("five-levels", Shape { cpu_model: "max,la57=on", ..Shape::SMALL }),
];

pub fn cases(linux: &Subject) -> impl Iterator<Item = Case> {
    SHAPES.into_iter().map(|(name, shape)| {
        Case::new(format!("written/{name}"), move |rig| hand_over_to_baton(rig, shape))
            .needing(linux, &[KEXEC])
            .needing(linux, &shape.options())
    })
}

fn hand_over_to_baton(rig: &Rig<'_>, shape: Shape) -> Result<()> {
    let mut machine = rig.boot_linux(rig.linux, shape, "reserve_mem=6M:2M:region", &[])?;
    if rig.linux.has(MEMFDS) {
        machine.run("fill file 20M --seed 1")?;
    }
    machine.run(&format!("kexec load {KERNEL}"))?;
    let violations = inspect::newest(&Dump::live(machine.instance(), None)?)?.violations;
    ensure!(violations.is_empty(), "{}", violations.join("\n"));
    expect_no_complaint(&mut machine)?;

    let greeting = machine.run("kexec exec")?;
    ensure!(!greeting.contains("refused") && !greeting.contains("warning"), "{greeting}");
    expect(&mut machine, "uname", &format!("hop 1 from {}", rig.linux.release))?;
    expect(&mut machine, "reserve", "region")?;
    machine.poison()?;
    if rig.linux.has(SELF_TEST) {
        expect(&mut machine, "kho test check", "KHO restore succeeded")?;
    }
    if rig.linux.has(MEMFDS) {
        ensure!(machine.sum("file")? == pattern_crc(20 * MIB, 1), "the memfd has changed");
    }
    expect(&mut machine, "check", "ok")
}
