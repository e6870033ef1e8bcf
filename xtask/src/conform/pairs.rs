//! From one Linux to another, directly and with Baton in between. A is the Linux under test, and B
//! that of `--against`.

use anyhow::{Result, ensure};

use super::Case;
use super::rig::{MIB, Rig, Shape, expect, expect_no_complaint};
use super::subject::{KEXEC, MEMFDS, SELF_TEST, Subject, VIEWS};
use crate::images::KERNEL;
use crate::machine::Machine;
use crate::shell::pattern_crc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Direct,
    ThroughBaton,
}

impl Way {
    pub const BOTH: [Self; 2] = [Self::Direct, Self::ThroughBaton];

    pub fn name(self) -> &'static str {
        match self {
            Self::Direct => "direct",
            Self::ThroughBaton => "through-baton",
        }
    }

    /// Goes from Linux to the Linux in `file`.
    pub fn hop(self, machine: &mut Machine, file: &str) -> Result<()> {
        if self == Self::Direct {
            return machine.run(&format!("kexec {file}")).map(drop);
        }
        let greeting = machine.run(&format!("kexec {KERNEL}"))?;
        ensure!(!greeting.contains("refused"), "{greeting}");
        machine.poison()?;
        machine.run(&format!("kexec {file} --relay --memfd")).map(drop)
    }
}

pub fn cases(linux: &Subject, other: Option<&Subject>) -> Vec<Case> {
    let names: &[&str] = if other.is_some() { &["a-to-b", "b-to-a"] } else { &["a-to-a"] };
    let mut cases = Vec::new();
    for (&name, way) in names.iter().flat_map(|name| Way::BOTH.map(|way| (name, way))) {
        let case = Case::new(format!("pairs/{name}/{}", way.name()), move |rig| match name {
            "b-to-a" => hop(rig, rig.other, rig.linux, way),
            _ => hop(rig, rig.linux, rig.other, way),
        });
        let options = [KEXEC, MEMFDS];
        cases.push(case.needing(linux, &options).needing(other.unwrap_or(linux), &options));
    }
    cases
}

fn hop(rig: &Rig<'_>, from: &Subject, to: &Subject, way: Way) -> Result<()> {
    let (shape, next) = (Shape { nodes: &[512], ..Shape::SMALL }, [("next", &to.peer.image[..])]);
    let mut machine = rig.boot_linux(from, shape, "reserve_mem=6M:2M:region", &next)?;
    let both_have = |option| from.has(option) && to.has(option);
    let region = both_have(VIEWS).then(|| machine.run("reserve")).transpose()?;
    machine.run("fill file 9000001 --seed 1")?;
    machine.run("memfd fill 30M 2")?;
    way.hop(&mut machine, "next")?;

    expect(&mut machine, "uname", &format!("Linux {}", to.release))?;
    if both_have(SELF_TEST) {
        expect(&mut machine, "log KHO restore", "succeeded")?;
    }
    if let Some(region) = region {
        expect(&mut machine, "reserve", &region)?;
    }
    machine.run("exhaust")?;
    expect(&mut machine, "sum file", &format!("{:08x}", pattern_crc(9_000_001, 1)))?;
    expect(&mut machine, "memfd sum", &format!("{:08x}", pattern_crc(30 * MIB, 2)))?;
    expect_no_complaint(&mut machine)
}
