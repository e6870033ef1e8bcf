//! The kernel's options, and NUMA.

use anyhow::Result;
use baton::machine::Machine;
use baton::shell::number_after;

use crate::{Scenario, assert_has, boot};

/// The size of each scratch region in MiB.
fn scratch(machine: &mut Machine) -> Result<Vec<u64>> {
    machine.run("kho scratch")?.lines().map(|line| number_after(line, " ")).collect()
}

#[test]
fn kho_scratch_in_both_forms() -> Result<()> {
    let default = scratch(&mut boot("--memory 256M")?)?;
    for (value, expected) in [("16m,32m,8m", [16, 32, 8]), ("1%", [4, 4, 4])] {
        let mut machine = boot(&format!("--memory 256M --append kho_scratch={value}"))?;
        assert!(!machine.boot_log.contains("warning"));
        assert!(
            !machine.run("kexec teal.bzImage --append kho_scratch=nonsense")?.contains("warning")
        );
        assert_eq!(scratch(&mut machine)?, expected, "a successor ignores the option");
        machine.shut_down()?;
    }
    assert!(scratch(&mut boot("--memory 256M --append kho_scratch=1000%")?)?[0] >= 3 * default[0]);
    for value in ["0%", "1G", "", "1G,1G,1G", "100000%"] {
        let mut machine = boot(&format!("--memory 256M --append \"quiet kho_scratch={value}\""))?;
        assert_has(&machine.boot_log, &format!("warning: ignoring kho_scratch={value}: "));
        assert_eq!(scratch(&mut machine)?, default);
        machine.shut_down()?;
    }
    Ok(())
}

#[test]
fn kho_off_asks_before_it_drops_files() -> Result<()> {
    let mut machine = boot("--memory 64M --append kho=off")?;
    machine.refuse("kho scratch", "KHO is off")?;
    machine.expect("kexec teal.bzImage", "hop 0")?;
    machine.write_files()?;
    machine.refuse("kexec baton.bzImage", "drop 3 file(s): add --force")?;
    machine.run("kexec load baton.bzImage --append kho=on")?;
    machine.refuse("kexec exec", "--force")?;
    machine.check_files()?;
    machine.expect("kexec exec --force", "0 file(s)")?;

    // A kernel with KHO off still takes what it is handed.
    machine.write_files()?;
    machine.expect("kexec teal.bzImage --append kho=off", "3 file(s)")?;
    machine.refuse("kexec baton.bzImage", "--force")?;
    machine.finish()
}

#[test]
fn reserve_mem_keeps_its_address_and_content() -> Result<()> {
    let default = scratch(&mut boot("--memory 512M")?)?;
    let mut machine = boot(
        "--memory 512M --append \"reserve_mem=200M:128M:big reserve_mem=5000:0:log reserve_mem=1G:0:vast reserve_mem=bad\"",
    )?;
    assert_has(&machine.boot_log, "warning: ignoring reserve_mem=bad: ");
    assert_has(&machine.boot_log, "vast: out of memory");
    assert_eq!(scratch(&mut machine)?, default, "a big region does not inflate scratch");
    let regions = machine.expect("reserve", "0x8000000-0x14800000")?;
    machine.run("reserve write big \"far in\" --at 199M")?;
    machine.run("reserve write log kept")?;
    machine.refuse("reserve write log toolong --at 4995", "do not fit")?;

    // A kernel that asks for one region can relay the other.
    machine.expect(
        "kexec teal.bzImage --append reserve_mem=5000:0:log",
        "does not ask for reserve_mem region big",
    )?;
    machine.expect("kexec load baton.bzImage", "reserve_mem region big will be dropped")?;
    machine.run(
        "kexec baton.bzImage --relay --append \"reserve_mem=200M:128M:big reserve_mem=5000:0:log\"",
    )?;
    machine.poison()?;
    assert_eq!(
        [
            machine.run("reserve")?,
            machine.run("reserve read big --at 199M")?,
            machine.run("reserve read log 5")?
        ],
        [&regions, "far in\n", "kept\\x00\n"]
    );

    machine
        .expect("kexec teal.bzImage --append reserve_mem=8K:0:log", "region log starts afresh")?;
    assert_eq!(machine.run("reserve read log")?, "");
    machine.shut_down()
}

#[test]
fn a_node_with_cpus_and_no_memory() -> Result<()> {
    let mut machine = boot("--numa 96M,0,96M")?;
    assert_eq!(scratch(&mut machine)?.len(), 4);
    machine.write_files()?;
    for node in 0..3 {
        machine.run(&format!("fill on-{node} 16M --node {node}"))?;
    }
    machine.expect("kexec teal.bzImage", "3 node(s)")?;
    machine.expect("mem", "node 1: total 0 KiB")?;
    let on_last_node: Vec<bool> = machine
        .ls()?
        .iter()
        .filter(|file| ["on-0", "on-2"].contains(&&file.name[..]))
        .map(|file| file.addr >= 96 << 20)
        .collect();
    assert_eq!(on_last_node, [false, true]);
    machine.finish()
}

#[test]
fn a_node_too_small_for_its_scratch_region() -> Result<()> {
    for (option, warning) in [
        ("", "warning: scratch: node 1 has no room"),
        ("kho_scratch=8M,8M,8M", "warning: ignoring kho_scratch=8M,8M,8M: node 1 has no room"),
    ] {
        let mut machine = boot(&format!("--numa 64M,2M,62M --append \"{option}\""))?;
        assert_has(&machine.boot_log, warning);
        machine.write_files()?;
        machine.expect("kexec teal.bzImage", "hop 1")?;
        machine.finish()?;
    }
    Ok(())
}

#[test]
fn the_map_shows_files_leaving_scratch() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    let count = |machine: &mut Machine, mark: char| {
        machine
            .run("map")
            .unwrap()
            .lines()
            .filter(|line| line.starts_with("0x"))
            .map(|line| line.matches(mark).count())
            .sum::<usize>()
    };
    assert_eq!(['s', 'S'].map(|mark| count(&mut machine, mark)), [64, 0]);
    machine.run("fill borrower 16M")?;
    assert_eq!(['s', 'S'].map(|mark| count(&mut machine, mark)), [0, 64]);
    machine.run("kexec load teal.bzImage")?;
    assert!(
        count(&mut machine, 'P') >= 64
            && count(&mut machine, 'K') > 0
            && count(&mut machine, 's') > 32
    );
    machine.shut_down()
}
