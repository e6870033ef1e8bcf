//! Files across kexec.

use anyhow::Result;
use baton::machine::Machine;
use baton::shell::{number_after, pattern_crc};

use crate::{MIB, PROBE, Scenario, assert_has, boot, boot_probe, boot_with};

fn scratch_regions(machine: &mut Machine) -> Result<Vec<String>> {
    Ok(machine
        .run("kho scratch")?
        .lines()
        .filter_map(|line| Some(line.split_once(' ')?.0.to_owned()))
        .collect())
}

#[test]
fn a_chain_of_hops_has_equal_files_scratch_and_free_memory() -> Result<()> {
    chain(4)
}

pub fn chain(hops: u32) -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    machine.write_files()?;
    let (regions, free) = (scratch_regions(&mut machine)?, machine.free_kib()?);
    assert_eq!(regions.len(), 3);
    machine.run("kexec load baton.bzImage")?;
    let files = machine.ls()?;
    for hop in 1..=hops {
        machine.expect("kexec baton.bzImage", &format!("hop {hop} from baton-"))?;
        machine.poison()?;
        machine.check_files()?;
        assert_eq!(
            (scratch_regions(&mut machine)?, machine.free_kib()?, machine.ls()?),
            (regions.clone(), free, files.clone()),
            "hop {hop}"
        );
    }
    machine.shut_down()
}

#[test]
fn a_successor_overwrites_every_free_page_before_it_checks_the_files() -> Result<()> {
    let mut machine = boot_with("--memory 256M", &[("probe", &PROBE), ("rc", b"mem\npoison")])?;
    machine.write_files()?;
    let output = machine.run("kexec probe --append rc=rc")?;
    assert_eq!(number_after::<u64>(&output, "poisoned ")?, number_after::<u64>(&output, "free ")?);
    machine.check_files()?;
    machine.shut_down()
}

#[test]
fn data_above_4_gib() -> Result<()> {
    let mut machine = boot_probe("--memory 8G")?;
    machine.write_files()?;
    machine.run("fill huge 300M --seed 3")?;
    machine.run("kexec probe")?;
    assert!(machine.ls()?.iter().any(|file| file.name == "huge" && file.addr > 4 << 30));
    machine.run("poison")?;
    assert_eq!(machine.sum("huge")?, pattern_crc(300 * MIB, 3));
    machine.check_files()?;
    machine.shut_down()
}

#[test]
fn what_was_not_preserved_is_handed_out_again() -> Result<()> {
    let mut machine = boot_probe("--memory 128M")?;
    machine.run("take 32M 16")?;
    machine.run("keep range 33M 16")?;
    machine.refuse("take 32M 16", "out of memory")?;
    machine.run("kexec probe")?;
    machine.run("take 32M 16")?;
    machine.refuse("take 33M 16", "out of memory")?;
    machine.run("poison")?;
    machine.expect("verify", "verified 1")?;
    machine.shut_down()
}

#[test]
fn with_room_for_one_kernel_the_successor_overwrites_it() -> Result<()> {
    let mut machine = boot("--memory 64M --append kho_scratch=4M,0,0")?;
    machine.write_files()?;
    machine.run("kexec teal.bzImage")?;
    for (hop, image) in (2..6).zip(["baton.bzImage", "teal.bzImage"].into_iter().cycle()) {
        machine.expect(&format!("kexec load {image}"), "to be copied over this kernel")?;
        machine.run(&format!("put late {hop}"))?;
        machine.expect("kexec exec", &format!("hop {hop}"))?;
        machine.expect("get late", &hop.to_string())?;
    }
    machine.finish()
}

#[test]
fn files_can_change_between_load_and_exec() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    for line in ["put note old", "put doomed text", "kexec load teal.bzImage", "rm doomed"] {
        machine.run(line)?;
    }
    machine.write_files()?;
    let files = machine.ls()?;
    machine.expect("kexec exec", "teal")?;
    assert_eq!((files.len(), machine.ls()?), (3, files), "nothing moves in the blackout");
    machine.finish()
}

#[test]
fn unloading_gives_everything_back() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    machine.write_files()?;
    let before = (machine.free_kib()?, machine.run("kho out")?);
    machine.run("kexec load teal.bzImage")?;
    machine.run("kexec load baton.bzImage")?;
    ["baton-files {", "order 10:"]
        .into_iter()
        .try_for_each(|part| machine.expect("kho out", part).map(drop))?;
    machine.run("kexec unload")?;
    assert_eq!((machine.free_kib()?, machine.run("kho out")?), before);
    machine.finish()
}

#[test]
fn with_memory_full_kexec_says_what_to_free_and_that_is_enough() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    machine.write_files()?;
    let mut fillers = 0;
    while machine.command(&format!("fill filler-{fillers} 256K"))?.is_empty() {
        fillers += 1;
    }
    machine.fill_memory()?;
    machine.refuse("put more text", "out of memory")?;
    machine.expect("kho scratch", ", 0 KiB free")?;

    let refusal = machine.refuse("kexec teal.bzImage", "out of memory")?;
    machine.check_files()?;
    for n in 0..number_after::<u64>(&refusal, "free ")?.div_ceil(256) {
        machine.run(&format!("rm filler-{n}"))?;
    }
    machine.expect("kexec teal.bzImage", "hop 1")?;
    assert_eq!(machine.sum(&format!("filler-{}", fillers - 1))?, pattern_crc(256 << 10, 0));
    machine.finish()
}

#[test]
fn memory_can_be_filled_after_the_load() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    machine.write_files()?;
    machine.run("fill spare 1M")?;
    machine.run("kexec load teal.bzImage")?;
    machine.fill_memory()?;
    machine.expect("kexec exec", "hop 1")?;
    machine.run("rm spare")?;
    machine.check_files()?;
    machine.shut_down()
}

#[test]
fn the_store_holds_100_000_files() -> Result<()> {
    let script: String = (0..100_000).map(|n| format!("put f{n} {n}\n")).collect();
    let mut machine = boot_with("--memory 512M --append rc=rc", &[("rc", script.as_bytes())])?;
    machine.write_files()?;
    assert_has(&machine.run("kexec teal.bzImage --append \"\"")?, "100003 file(s)");
    // With no page free, the heap still serves the most demanding lines.
    machine.fill_memory()?;
    machine.refuse(&format!("put words{}", " a".repeat(2000)), "more than 512 words")?;
    machine.refuse(&format!("put words{}", " abcdef".repeat(510)), "out of memory")?;
    machine.refuse(&format!("get {}", "a/".repeat(2000)), "too many")?;
    for n in (0..100_000).step_by(997) {
        assert_eq!(machine.run(&format!("get f{n}"))?, format!("{n}\n"));
    }
    machine.finish()
}
