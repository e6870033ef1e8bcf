//! Hops between the present kernels and the released ones, which are built from the git history.

use std::io::{self, Write};

use anyhow::Result;
use baton::images::{self, BROKEN, CORE};
use baton::inspect::Qmp;
use baton::machine::Machine;
use baton::qemu::Config;
use baton::released::FIRST;

use crate::{CORE_IMAGE, PROJECT, Scenario, assert_has, toolbox};

/// The kernel of `commit`, or `None` if the history lacks it and the test is to be skipped.
pub fn build(commit: &str) -> Result<Option<Vec<u8>>> {
    let image = baton::released::build(&PROJECT, commit)?;
    if image.is_none() {
        // Straight to the terminal, past the harness, which hides what a passing test prints.
        writeln!(io::stderr(), "skipped: this is a shallow clone, or no clone, without {commit}")?;
    }
    Ok(image)
}

/// The text by which `uname` and the report of a crash name `image`.
pub fn build_name(image: &[u8]) -> Result<String> {
    Ok(format!("build {:08x}", images::build_id(image)?))
}

/// The same text for the present kernel, which is `baton.bzImage` in the initrd.
pub fn present_build_name() -> Result<String> {
    build_name(&std::fs::read(PROJECT.dist.join(images::KERNEL))?)
}

/// Boots `image`, which is `old` in the initrd.
fn boot_release(flags: &str, image: &[u8]) -> Result<Machine> {
    let broken = std::fs::read(PROJECT.dist.join(BROKEN))?;
    let [work, text] =
        ["work", "text"].map(|name| std::fs::read(toolbox::FOLDER.join(name)).unwrap());
    let files =
        [("old", image), (CORE, &CORE_IMAGE), (BROKEN, &broken), ("work", &work), ("text", &text)];
    let initrd = Some(images::initrd_with(&PROJECT, &files)?);
    let config = Config { kernel: Some(image.to_vec()), initrd, ..Config::from_flags(flags)? };
    Machine::boot(&PROJECT, &config)
}

pub fn there_and_back(commit: &str) -> Result<()> {
    let Some(image) = build(commit)? else { return Ok(()) };
    let released = build_name(&image)?;
    let mut machine = boot_release("--memory 80M --append reserve_mem=8K:0:log", &image)?;
    machine.write_files()?;
    machine.run("reserve write log kept")?;
    machine.run("kho test save 1M")?;
    let route = ["baton.bzImage", "old", "teal.bzImage", "baton.bzImage", "old", CORE, "old"];
    for (hop, next) in (1..).zip(route) {
        machine.run(&format!("kexec load {next} --relay"))?;
        machine.run(&format!("put hop-{hop} {hop}"))?;
        let greeting = machine.expect("kexec exec", &format!("hop {hop} from"))?;
        let is_released =
            greeting.lines().any(|line| line.contains(&released) && line.contains(" hop "));
        assert_eq!(is_released, next == "old", "{next}: {greeting}");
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

/// For a release with recovery whose programs are in version 1 of their format. The present kernel
/// can adopt those programs, but cannot hand them back.
pub fn with_programs_and_crashes(commit: &str) -> Result<()> {
    let Some(image) = build(commit)? else { return Ok(()) };
    let (released, present) = (build_name(&image)?, present_build_name()?);
    for cpus in [1, 2] {
        let mut machine = boot_release(&format!("--memory 96M --cpus {cpus}"), &image)?;
        machine.write_files()?;
        let id = toolbox::start(&mut machine, "work steady 9999999")?;
        machine.await_aside("steady 1 ")?;
        assert_has(&machine.expect("kexec broken.bzImage", "recovered from")?, &released);
        machine.await_aside("steady")?;
        machine.run("kexec baton.bzImage")?;
        machine.poison()?;
        machine.await_aside("steady")?;
        machine.refuse("kexec old", "cannot adopt programs")?;
        machine.refuse("kexec load old", "cannot adopt programs in version 2")?;
        // The release cannot take over the programs any more, so it is not what comes back.
        assert_has(&machine.expect("kexec broken.bzImage", "recovered from")?, &present);
        machine.await_aside("steady")?;
        machine.run("put stop now")?;
        let outcome = toolbox::finish(&mut machine, &id)?;
        let steps = outcome.text.lines().count();
        assert_eq!(outcome, toolbox::on_host(&format!("work steady {steps}"))?);

        // The release cannot take over from this kernel, which may have started programs.
        for next in ["old", "baton.bzImage"] {
            machine.run(&format!("kexec {next}"))?;
            machine.run("put written-here text")?;
            crash(&mut machine)?;
            machine.expect("uname", &present)?;
            machine.run("rm written-here")?;
            machine.run(&format!("kexec {next}"))?;
            machine.poison()?;
            machine.check_files()?;
        }

        machine.run("kexec old")?;
        toolbox::start(&mut machine, "work deep 1")?;
        machine.run("kexec baton.bzImage")?;
        machine.expect("ps", "work")?;
        crash(&mut machine)?;
        machine.expect("uname", &present)?;
        machine.expect("ps", "work")?;
        machine.run("crash clear")?;
        machine.finish()?;
    }
    Ok(())
}

/// For a release whose programs are in version 2 of their format. Each kernel starts a program, and
/// both programs run on under each kernel in turn.
pub fn programs_there_and_back(commit: &str) -> Result<()> {
    let Some(image) = build(commit)? else { return Ok(()) };
    let (released, present) = (build_name(&image)?, present_build_name()?);
    for cpus in [1, 2] {
        let mut machine = boot_release(&format!("--memory 96M --cpus {cpus}"), &image)?;
        machine.write_files()?;
        let mut programs = Vec::new();
        for (name, next) in [("steady-a", "baton.bzImage"), ("steady-b", "old")] {
            programs.push((name, toolbox::start(&mut machine, &format!("work {name} 9999999"))?));
            // After its first steps a program's stack grows no more, so it needs no free memory.
            while !machine.aside.contains(&format!("{name} 1 ")) {
                machine.await_aside("steady-")?;
            }
            machine.run(&format!("kexec {next}"))?;
        }
        for (next, build) in [("baton.bzImage", &present), ("old", &released)].repeat(2) {
            machine.run(&format!("kexec {next}"))?;
            machine.expect("uname", build)?;
            machine.poison()?;
            for (name, _) in &programs {
                machine.await_aside(name)?;
            }
        }

        machine.run("put stop now")?;
        let mut output = String::new();
        for (_, id) in &programs {
            let outcome = toolbox::finish(&mut machine, id)?;
            assert_eq!(outcome.status, 3, "{}", outcome.text);
            output += &outcome.text;
        }
        for (name, _) in programs {
            let lines = Vec::from_iter(output.lines().filter(|line| line.starts_with(name)));
            let expected = toolbox::on_host(&format!("work {name} {}", lines.len()))?;
            assert_eq!(lines, Vec::from_iter(expected.text.lines()));
        }
        machine.finish()?;
    }
    Ok(())
}

/// For a release that reads all formats of the present kernel. After a crash of either one, the
/// other takes over with the files and a running program.
pub fn each_as_fallback(commit: &str) -> Result<()> {
    let Some(image) = build(commit)? else { return Ok(()) };
    let (released, present) = (build_name(&image)?, present_build_name()?);
    assert_ne!(released, present);
    for cpus in [1, 2] {
        let mut machine = boot_release(&format!("--memory 96M --cpus {cpus}"), &image)?;
        machine.write_files()?;
        // A crash during a system call would end the program, so this one makes none.
        toolbox::start(&mut machine, "work spin")?;
        machine.await_aside("spins")?;
        for (fallback, next) in [(&released, "baton.bzImage"), (&present, "old")] {
            // The first crash comes while a successor starts, and the second while one serves.
            machine.expect("kexec broken.bzImage", "recovered from")?;
            machine.expect("uname", fallback)?;
            machine.run(&format!("kexec {next}"))?;
            machine.run(&format!("put written-by {next}"))?;
            crash(&mut machine)?;
            machine.expect("uname", fallback)?;
            machine.poison()?;
            machine.check_files()?;
            machine.expect("get written-by", next)?;
            machine.expect("ps", "running")?;
            machine.run("crash clear")?;
            machine.run(&format!("kexec {next}"))?;
        }
        machine.finish()?;
    }
    Ok(())
}

fn crash(machine: &mut Machine) -> Result<()> {
    Qmp::connect(machine.instance())?.call("inject-nmi", serde_json::json!({}))?;
    machine.read_until(&["recovered from a crash"], false)?;
    machine.wait_for_prompt().map(drop)
}

#[test]
fn the_first_release_hands_over_and_takes_over_again() -> Result<()> {
    there_and_back(FIRST)
}
