//! Loads that fail, and hops that would drop something.

use anyhow::Result;
use baton::inspect::{self, Dump};
use baton::link::Link;
use baton::machine::{Machine, TIME_OUT};
use baton::qemu::Config;
use baton::shell::number_after;
use baton_kho::SealState;

use crate::{MIB, PROJECT, Scenario, assert_has, boot, boot_probe, boot_with};

#[test]
fn consent_to_dropping_data_does_not_cover_later_writes() -> Result<()> {
    let mut machine = boot("--memory 64M --append \"kho=off reserve_mem=4K:0:log\"")?;
    machine.run("put a old")?;
    for writes in [&["put b new", "rm a"][..], &["put b newer"], &["reserve write log text"]] {
        machine.run("kexec load teal.bzImage --force")?;
        for line in writes.iter() {
            machine.run(line)?;
        }
        machine.refuse("kexec exec", "--force")?;
    }
    machine.run("kexec load teal.bzImage --force")?;
    machine.refuse("rm missing", "no such file")?;
    machine.refuse("fill vast 1G", "out of memory")?;
    machine.expect("kexec exec", "0 file(s)")?;
    machine.shut_down()
}

#[test]
fn a_load_that_fails_moves_nothing() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    machine.run("fill a 8M")?;
    machine.run("fill b 44M")?;
    let before = (machine.run("mem")?, machine.run("ls")?);
    machine.refuse("kexec load teal.bzImage", "out of memory")?;
    assert_eq!((machine.run("mem")?, machine.run("ls")?), before);
    machine.run("kho test save 1M")?;
    machine.shut_down()
}

#[test]
fn a_second_load_that_fails_midway_leaves_the_first() -> Result<()> {
    let mut machine = boot_probe("--memory 64M --append \"quiet kho_scratch=4M,0,0\"")?;
    machine.write_files()?;
    machine.run("kho test save 100K")?;
    machine.run("kexec probe")?;
    machine.run("kexec load baton.bzImage")?;
    machine.run("kho test save 100K")?;
    let before = machine.run("kho out")?;
    machine.refuse("kexec load baton.bzImage --relay", "cannot be relayed")?;
    assert_eq!(machine.run("kho out")?, before);

    machine.run("kho test drop")?;
    let output = machine.run("starve \"kexec load probe --relay\"")?;
    assert!(number_after::<u32>(&output, "after ")? > 150, "{output}");
    machine.fill_memory()?;
    machine.refuse("kexec load baton.bzImage", "out of memory")?;
    machine.run("kexec exec")?;
    machine.expect("uname", "probe build")?;
    machine.run("rm poison-0")?;
    machine.expect("kho test check", "KHO restore succeeded")?;
    machine.check_files()?;
    machine.shut_down()
}

#[test]
fn freeing_the_amount_named_is_enough_when_the_successor_has_to_be_staged() -> Result<()> {
    let flags = "--numa 32M,32M,32M,32M,32M,32M,32M,32M --append kho_scratch=8M,0,4M";
    let mut machine = boot_with(flags, &[("ballast", &vec![1; 6 * MIB as usize])])?;
    machine.write_files()?;
    machine.run("kexec teal.bzImage")?;
    let mut fillers = 0;
    while machine.command(&format!("fill filler-{fillers} 1M"))?.is_empty() {
        fillers += 1;
    }
    machine.fill_memory()?;
    let refusal = machine.refuse("kexec load baton.bzImage --initrd ballast", "out of memory")?;
    for n in (0..fillers).rev().take(number_after::<usize>(&refusal, "free ")?.div_ceil(1024)) {
        machine.run(&format!("rm filler-{n}"))?;
    }
    machine.expect("kexec baton.bzImage --initrd ballast", "to be copied over this kernel")?;
    machine.finish()
}

#[test]
fn the_handover_is_sealed_again_at_idle_with_additions() -> Result<()> {
    let mut machine =
        Machine::boot(&PROJECT, &Config { ram_file: true, ..Config::from_flags("--memory 64M")? })?;
    let ram = Dump::shared_ram(machine.instance())?;
    machine.run("kexec load teal.bzImage")?;
    machine.refuse("rm missing", "no such file")?;
    assert_eq!(inspect::newest(&ram)?.seal, Some(SealState::Closed));

    Link::connect(machine.instance())?.put("pushed", 2, &mut &b"ok"[..])?;
    let deadline = std::time::Instant::now() + TIME_OUT;
    while inspect::newest(&ram)?.seal != Some(SealState::Closed) {
        assert!(std::time::Instant::now() < deadline, "it stays open");
    }
    assert_has(&inspect::newest(&ram)?.to_string(), "file pushed, 2 bytes");
    machine.shut_down()
}

#[test]
fn a_large_index_is_restored_on_a_full_machine() -> Result<()> {
    // Empty files take nothing but their place in the index, which has some 8,000 pages.
    let script: String = (0..114_000).map(|n| format!("fill {n:0255} 0\n")).collect();
    let small =
        baton_boot::cpio::write([("teal", &std::fs::read(PROJECT.dist.join("teal.bzImage"))?[..])]);
    let flags = "--memory 192M --append \"rc=rc kho_scratch=4M,0,0\"";
    let mut machine = boot_with(flags, &[("rc", script.as_bytes()), ("small", &small)])?;
    machine.write_files()?;
    machine.run("kexec load teal.bzImage --initrd small --append \"\"")?;
    machine.fill_memory()?;
    let output = machine.run("kexec exec")?;
    assert!(number_after::<u32>(&output, "of scratch, ")? > 114_003, "{output}");
    machine.check_files()?;
    machine.shut_down()
}

#[test]
fn a_region_that_nobody_asks_for_counts_as_unclaimed() -> Result<()> {
    let mut machine = boot("--memory 64M --append \"reserve_mem=4K:0:log reserve_mem=20M:0:big\"")?;
    machine.run("kexec teal.bzImage --append reserve_mem=4K:0:log")?;
    machine.expect("kho in", "unclaimed: 20480 KiB")?;
    machine.run("fill a 32M")?;
    machine.refuse("kexec load teal.bzImage", "with rm or `kho discard`")?;
    machine.run("rm a")?;
    machine.run("kexec teal.bzImage --relay --append \"kho=off reserve_mem=4K:0:log\"")?;
    machine.refuse("kexec teal.bzImage --relay", "nothing can be relayed while KHO is off")?;
    machine.expect("kho discard", "freed 20480 KiB")?;
    machine.shut_down()
}

#[test]
fn files_that_a_hop_drops_need_no_room_outside_scratch() -> Result<()> {
    let mut linux = std::fs::read(PROJECT.dist.join("teal.bzImage"))?;
    let payload = 512 * (usize::from(linux[0x1f1]) + 1);
    let version = 0x200 + usize::from(u16::from_le_bytes([linux[0x20e], linux[0x20f]]));
    (linux[0x24c], linux[version], linux[payload + 0x180]) = (1, b'7', 0);
    let mut machine =
        boot_with("--memory 66M --append kho_scratch=16M,4M,4M", &[("linux", &linux)])?;
    for line in ["fill a 16M", "fill b 40M", "rm a"] {
        machine.run(line)?;
    }
    machine.expect("kexec load linux", "files end there")?;
    machine.shut_down()
}

#[test]
fn an_initrd_in_scratch_stays_where_it_is() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    let mut places = Vec::new();
    for _ in 0..3 {
        machine.run("kexec teal.bzImage")?;
        machine.poison()?;
        places.push(machine.run("ls --initrd")?);
    }
    assert!(places.iter().all(|place| *place == places[0]), "{places:?}");
    machine.shut_down()
}

#[test]
fn damage_to_a_large_store_is_noticed_before_any_command_uses_it() -> Result<()> {
    for forges_checksum in [false, true] {
        let mut machine = Machine::boot(
            &PROJECT,
            &Config { ram_file: true, ..Config::from_flags("--memory 64M")? },
        )?;
        for n in 0..60 {
            machine.run(&format!("put {n:0250} text"))?;
        }
        machine.run("kexec load teal.bzImage")?;
        let (ram, mut leaf) = (Dump::shared_ram(machine.instance())?, [0; 4096]);
        let report = baton::inspect::newest(&ram)?;
        let header = report
            .subtrees
            .iter()
            .find(|(subtree, _)| subtree.name == "baton-files")
            .unwrap()
            .0
            .addr;
        ram.read(header + 16, &mut leaf[..8])?;
        let word =
            |page: &[u8], at: usize| u64::from_le_bytes(page[at..at + 8].try_into().unwrap());
        let addr = word(&leaf, 0);
        ram.read(addr, &mut leaf)?;
        // The first name becomes the last in order.
        leaf[48] = b'z';
        if forges_checksum {
            let mut sum = baton_kho::Checksum::default();
            sum.add(word(&leaf, 8));
            sum.add_bytes(&leaf[24..][..word(&leaf, 16) as usize]);
            leaf[..8].copy_from_slice(&sum.get().to_le_bytes());
        }
        ram.write(addr, &leaf)?;
        let (start, first) = (machine.run("kexec exec")?, machine.run("ls")?);
        assert_eq!(start.contains("baton-files refused"), !forges_checksum, "{start}");
        assert_eq!(
            (machine.aside.clone() + &first).contains("is not sorted"),
            forges_checksum,
            "{first}"
        );
        machine.refuse("kexec teal.bzImage", "--relay passes it on")?;
        machine.shut_down()?;
    }
    Ok(())
}
