//! Hops between the present kernels and the released ones, which are built from the git history.

use std::io::{self, Write};

use anyhow::Result;
use baton::images::{self, BROKEN, CORE};
use baton::inspect::Qmp;
use baton::machine::Machine;
use baton::qemu::Config;
use baton::released::FIRST;

use crate::{CORE_IMAGE, PROJECT, Scenario, assert_has};

/// The kernel of `commit`, unless the history does not reach that far.
pub fn build(commit: &str) -> Result<Option<Vec<u8>>> {
    let image = baton::released::build(&PROJECT, commit)?;
    if image.is_none() {
        // Straight to the terminal, past the harness, which hides what a passing test prints.
        writeln!(io::stderr(), "skipped: this is a shallow clone, or no clone, without {commit}")?;
    }
    Ok(image)
}

/// Boots `image`, which is `old` in the initrd.
fn boot_release(flags: &str, image: &[u8]) -> Result<Machine> {
    let broken = std::fs::read(PROJECT.dist.join(BROKEN))?;
    let files = [("old", image), (CORE, &CORE_IMAGE), (BROKEN, &broken)];
    let initrd = Some(images::initrd_with(&PROJECT, &files)?);
    let config = Config { kernel: Some(image.to_vec()), initrd, ..Config::from_flags(flags)? };
    Machine::boot(&PROJECT, &config)
}

pub fn there_and_back(commit: &str) -> Result<()> {
    let Some(image) = build(commit)? else { return Ok(()) };
    let released = format!("build {:08x}", images::build_id(&image)?);
    let mut machine = boot_release("--memory 80M --append reserve_mem=8K:0:log", &image)?;
    machine.write_files()?;
    machine.run("reserve write log kept")?;
    machine.run("kho test save 1M")?;
    let route = ["baton.bzImage", "old", "teal.bzImage", "baton.bzImage", "old", CORE, "old"];
    for (hop, next) in (1..).zip(route) {
        machine.run(&format!("kexec load {next} --relay"))?;
        machine.run(&format!("put hop-{hop} {hop}"))?;
        let greeting = machine.expect("kexec exec", &format!("hop {hop} from"))?;
        assert_eq!(greeting.contains(&released), next == "old");
        machine.poison()?;
        machine.check_files()?;
        for n in 1..=hop {
            machine.expect(&format!("get hop-{n}"), &n.to_string())?;
        }
        machine.expect("reserve read log", "kept")?;
    }
    machine.expect("kho test check", "KHO restore succeeded")?;
    machine.shut_down()
}

/// For a release that has both. Each kernel has to take over after a crash of the other.
pub fn with_programs_and_crashes(commit: &str) -> Result<()> {
    let Some(image) = build(commit)? else { return Ok(()) };
    let present = std::fs::read(PROJECT.dist.join(images::KERNEL))?;
    let [released, present] =
        [&image, &present].map(|image| format!("build {:08x}", images::build_id(image).unwrap()));
    for cpus in [1, 2] {
        let mut machine = boot_release(&format!("--memory 80M --cpus {cpus}"), &image)?;
        machine.write_files()?;
        machine.run("start count")?;
        for (next, predecessor) in [("baton.bzImage", &released), ("old", &present)] {
            assert_has(&machine.expect("kexec broken.bzImage", "recovered from")?, predecessor);
            machine.run(&format!("kexec {next}"))?;
            machine.run("put written-here text")?;
            Qmp::connect(machine.instance())?.call("inject-nmi", serde_json::json!({}))?;
            machine.read_until(&["recovered from a crash"], false)?;
            machine.wait_for_prompt()?;
            machine.expect("uname", predecessor)?;
            machine.run("rm written-here")?;
            machine.run(&format!("kexec {next}"))?;
            machine.poison()?;
            machine.check_files()?;
            machine.await_aside("count ")?;
        }
        machine.run("kill 1")?;
        machine.run("crash clear")?;
        machine.finish()?;
    }
    Ok(())
}

#[test]
fn the_first_release_hands_over_and_takes_over_again() -> Result<()> {
    there_and_back(FIRST)
}
