//! Trials, `confirm` and `rollback`, and the good kernel at which a bad update ends.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use baton::debugger::Debugger;
use baton::images::{self, BROKEN};
use baton::machine::Machine;
use baton::qemu::Config;

use crate::recovery::{JUMP_TO_SELF, RECOVERED, clear_and_finish, inject_nmi, patched};
use crate::released::build_name;
use crate::toolbox::{self, start};
use crate::{CORE_IMAGE, PROBE, PROJECT, Scenario, assert_has, boot, boot_probe, boot_with};

const ENDED: &str = "has ended without `confirm`";

fn boot_with_probe(flags: &str) -> Result<Machine> {
    let mut machine = boot_with(flags, &[("probe", &PROBE)])?;
    machine.write_files()?;
    Ok(machine)
}

/// A build that starts well, and hangs in `map`.
fn hanging() -> Vec<u8> {
    patched("shell3map3map", JUMP_TO_SELF)
}

#[test]
fn a_trial_ends_with_confirm_or_with_a_hop_back() -> Result<()> {
    for scratch in ["200%", "4M,0,0"] {
        let mut machine = boot(&format!("--memory 64M --append kho_scratch={scratch}"))?;
        machine.write_files()?;
        let (amber, free) =
            (machine.expect("status", ", good\nrollback  has no way back")?, machine.free_kib()?);
        machine.refuse("rollback", "no way back")?;

        machine.run("kexec load teal.bzImage --trial 2 --append quiet")?;
        machine.run("kexec exec")?;
        let output = machine.wait_for_prompt()?;
        assert!(output.contains(ENDED) && output.contains("amber build"), "{output}");
        assert_has(&output, "3 file(s)");
        assert_has(&machine.expect("status", &amber)?, ENDED);
        machine.expect("crash", "no crash")?;
        assert_eq!(machine.free_kib()?, free);

        machine.expect("kexec teal.bzImage --trial=5", "on trial for ")?;
        machine.expect("confirm", "is good")?;
        sleep(Duration::from_secs(if scratch == "200%" { 8 } else { 0 }));
        assert_has(&machine.expect("status", "teal build")?, "leads to baton-0.1.0-amber");
        machine.finish()?;
    }
    Ok(())
}

#[test]
fn a_trial_ends_although_the_kernel_hangs_or_is_busy() -> Result<()> {
    let mut machine = boot_with_probe("--memory 64M")?;
    for line in ["fault hang", "toil"] {
        machine.run("kexec probe --trial 3 --append quiet")?;
        let output = machine.expect(line, &format!("{RECOVERED}baton-0.1.0-probe: watchdog"))?;
        // The greeting shows that the old command line is back too.
        assert!(output.contains(ENDED) && output.contains("3 file(s)"), "{output}");
    }
    clear_and_finish(machine)
}

#[test]
fn a_trial_ends_when_no_hop_leads_back() -> Result<()> {
    let mut machine = boot_with_probe("--memory 64M")?;
    machine.run("kexec probe --trial 3 --append kho=off")?;
    machine.refuse("rollback --force=no", "unexpected")?;
    assert_has(&machine.command("rollback")?, "--force");
    assert_has(&machine.wait_for_prompt()?, "no hop leads back");
    machine.expect("uname", "amber build")?;
    clear_and_finish(machine)
}

#[test]
fn going_back_keeps_a_region_that_the_trial_has_resized() -> Result<()> {
    for is_crash in [false, true] {
        let mut machine = boot("--memory 64M --append reserve_mem=1M:4096:a")?;
        machine.run("kexec teal.bzImage --append reserve_mem=2M:4096:a --trial 600")?;
        machine.run("reserve write a precious")?;
        if is_crash { inject_nmi(&mut machine) } else { machine.run("rollback") }?;
        machine.poison()?;
        machine.expect("uname", "amber build")?;
        machine.expect("reserve read a", "precious")?;
    }
    Ok(())
}

#[test]
fn a_kernel_is_good_only_with_the_command_line_that_it_has_proved() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    machine.run("kexec teal.bzImage --append other")?;
    machine.expect("status", "teal build")?;
    inject_nmi(&mut machine)?;
    assert_has(&machine.expect("status", "not good yet")?, "with the command line \"\"");
    machine
        .refuse("kexec baton.bzImage --append \"\" --trial 9", "the last good kernel itself")
        .map(drop)
}

#[test]
fn a_trial_is_refused_if_it_could_not_be_kept() -> Result<()> {
    let mut machine = boot_with("--memory 64M", &[("core", &CORE_IMAGE)])?;
    for (rest, cause) in [
        ("core --trial 9", "has no `confirm`"),
        ("teal.bzImage --trial 9 --append on_crash=exit", "on_crash=exit"),
        ("teal.bzImage --trial 9 --append watchdog=0", "watchdog=0"),
        ("teal.bzImage --trial 0", "whole seconds"),
        ("teal.bzImage --trial 1K", "whole seconds"),
        ("teal.bzImage --trial", "missing a value"),
    ] {
        machine.refuse(&format!("kexec load {rest}"), cause)?;
    }
    // A load that has failed does not make the next one a trial.
    machine.refuse("kexec teal.bzImage --trial 1 --initrd missing", "no such file")?;
    assert!(!machine.run("kexec teal.bzImage")?.contains("trial"));

    machine.run("kexec core")?;
    machine.run("kexec teal.bzImage")?;
    machine.refuse("kexec baton.bzImage --trial 9", "no kernel has proved itself")?;
    machine.expect("kexec load baton.bzImage", "warning: `rollback` will have no way back")?;
    machine.run("confirm")?;
    machine.expect("kexec baton.bzImage --trial 9", "on trial").map(drop)
}

#[test]
fn a_rollback_is_an_ordinary_hop_that_relays_and_runs_no_script() -> Result<()> {
    let work = std::fs::read(toolbox::FOLDER.join("work"))?;
    let files = [("probe", &PROBE[..]), ("work", &work), ("rc", b"put script ran")];
    let mut machine = boot_with("--memory 96M --cpus 2 --append \"rc=rc old\"", &files)?;
    machine.run("rm script")?;
    machine.write_files()?;
    // Neither a file with the name of the initrd's nor one with the good kernel's is in the way.
    let amber = machine.run("uname")?.split(" hop").next().unwrap().to_owned();
    for line in ["cp probe baton.bzImage", &format!("put \"{amber}\" text")] {
        machine.run(line)?;
    }
    start(&mut machine, "work spin")?;
    for line in ["kexec probe --append new", "kexec probe", "keep vmalloc 10 0"] {
        machine.run(line)?;
    }
    machine.expect("status", "with the command line \"rc=rc old\"")?;
    machine.expect("rollback", &format!("{amber} hop 3"))?;
    machine.refuse("get script", "no such file")?;
    machine.expect("ps", "running")?;
    machine.expect("crash", "no crash")?;

    // The kernel that has been given up does not come back after a crash.
    assert_has(&inject_nmi(&mut machine)?, &format!("{amber} hop"));
    machine.poison()?;
    machine.run("kexec probe --relay")?;
    machine.expect("verify", "verified 1")?;
    clear_and_finish(machine)
}

#[test]
fn two_bad_updates_in_a_row_end_at_the_good_kernel() -> Result<()> {
    let bad = hanging();
    let mut machine = boot_with("--memory 64M --append watchdog=1", &[("bad", &bad)])?;
    machine.write_files()?;
    let free = machine.free_kib()?;
    for _ in 0..3 {
        machine.run("kexec bad")?;
    }
    assert_eq!(machine.free_kib()?, free);
    machine.expect("map", &format!("teal {} hop", build_name(&bad)?))?;
    machine.expect("map", "amber build")?;
    machine.run("map")?;
    assert_eq!(machine.free_kib()?, free);
    clear_and_finish(machine)
}

#[test]
fn the_good_kernel_comes_before_rescue_mode() -> Result<()> {
    // The probe crashes whenever it starts with this subtree, and so does each that takes over.
    for confirms in [false, true] {
        let mut machine = boot_with_probe("--memory 64M")?;
        machine.run("kexec probe")?;
        if confirms {
            machine.run("confirm")?;
        }
        machine.run("publish crash-at-start")?;
        let output = machine.expect("kexec probe", "amber build")?;
        assert!(output.matches("panic: ").count() == 2 && !output.contains("rescue"), "{output}");
        clear_and_finish(machine)?;
    }
    Ok(())
}

#[test]
fn a_kernel_on_trial_is_still_on_trial_when_its_successor_has_crashed() -> Result<()> {
    let broken = std::fs::read(PROJECT.dist.join(BROKEN))?;
    let mut machine = boot_with("--memory 64M", &[("broken", &broken)])?;
    machine.write_files()?;
    machine.run("kexec teal.bzImage --trial 6")?;
    machine.expect("kexec broken", "on trial for ")?;
    assert_has(&machine.wait_for_prompt()?, "amber build");
    clear_and_finish(machine)
}

#[test]
fn a_late_hang_is_caught_by_default_and_a_kernel_becomes_good_by_answering() -> Result<()> {
    let mut machine =
        Machine::boot(&PROJECT, &Config { gdb: true, ..Config::from_flags("--memory 64M")? })?;
    machine.write_files()?;
    machine.run("kexec teal.bzImage")?;
    machine.expect("status", "not good yet")?;
    sleep(Duration::from_millis(10_500));
    machine.expect("status", ", good")?;
    machine.run("kexec baton.bzImage")?;
    machine.expect("status", "leads to baton-0.1.0-teal")?;
    Debugger::attach(machine.instance())?.hang_kernel()?;
    assert_has(&machine.wait_for_prompt()?, "amber: watchdog timeout");
    clear_and_finish(machine)
}

/// This waits for longer than the default watchdog twice, so it is among the long scenarios.
pub fn an_extension_is_spared() -> Result<()> {
    let mut machine = boot_probe("--memory 64M")?;
    machine.write_files()?;
    // The shell sets the timer that the probe counts on when it first waits.
    sleep(Duration::from_millis(200));
    for line in ["spin 12", "slow 12", "kexec load probe", "kexec unload"] {
        assert!(!machine.run(line)?.contains("panic"), "{line}");
    }
    machine.run("kexec probe --trial 600")?;
    machine.expect("fault hang", "watchdog timeout")?;
    clear_and_finish(machine)
}

/// The release takes over from a kernel that knows trials, and what it leaves is not mistaken for a
/// good kernel's image.
pub fn with_a_release(release: &[u8]) -> Result<()> {
    let initrd = Some(images::initrd_with(&PROJECT, &[("old", release)])?);
    let config =
        Config { kernel: Some(release.into()), initrd, ..Config::from_flags("--memory 64M")? };
    let (mut machine, old) = (Machine::boot(&PROJECT, &config)?, build_name(release)?);
    machine.write_files()?;
    machine.run("kexec baton.bzImage")?;
    machine.refuse("kexec old --trial 9", "has no `confirm`")?;
    machine.run("kexec teal.bzImage --trial 3")?;
    machine.refuse("kexec load old", "knows no trials")?;
    assert_has(&machine.wait_for_prompt()?, &old);
    machine.poison()?;

    for line in ["kexec baton.bzImage", "kexec teal.bzImage"] {
        machine.run(line)?;
    }
    inject_nmi(&mut machine)?;
    assert_has(&inject_nmi(&mut machine)?, &format!("{old} hop"));
    machine.poison()?;
    machine.run("kexec teal.bzImage")?;
    machine.expect("status", &old)?;
    machine.expect("kexec old", "no way back to")?;
    machine.poison()?;
    machine.run("kexec baton.bzImage")?;
    machine.expect("rollback", &old)?;
    clear_and_finish(machine)
}
