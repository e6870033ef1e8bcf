//! What a later Linux may hand over, and what none should. The host writes it in Linux's place.

use anyhow::Result;
use baton::conform::draft::{Draft, Written};
use baton::conform::halt::Halt;
use baton::conform::sessions::Memfd;
use baton::images::{self, CORE, KERNEL};
use baton::inspect::{self, Dump};
use baton::machine::Machine;
use baton::qemu::Config;

use crate::{CORE_IMAGE, PROJECT, Scenario, assert_has, boot};

fn draft() -> Result<Draft> {
    draft_on("--memory 128M", &[(CORE, &CORE_IMAGE)])
}

/// The core loads the shipped kernel, since it leaves no net that would vouch for its own handover.
fn draft_on(flags: &str, files: &[(&str, &[u8])]) -> Result<Draft> {
    let config = Config {
        kernel: Some(CORE_IMAGE.clone()),
        initrd: Some(images::initrd_with(&PROJECT, files)?),
        ram_file: true,
        gdb: true,
        ..Config::from_flags(flags)?
    };
    Draft::new(Halt::after_load(KERNEL, Machine::boot(&PROJECT, &config)?)?, &config)
}

fn start(written: Written) -> Result<Machine> {
    let mut machine = written.resume()?.machine;
    machine.boot_log = machine.wait_for_prompt()?;
    Ok(machine)
}

#[test]
fn kho_bootmem_is_kho_scratch() -> Result<()> {
    let mut machine = boot("--memory 128M --append \"kho_scratch=8M,0,0 kho_bootmem=20M,0,0\"")?;
    assert_has(&machine.boot_log, "20 MiB of scratch");
    machine.expect("kexec load teal.bzImage --append kho_bootmen=1", "did you mean kho_bootmem")?;
    machine.shut_down()
}

#[test]
fn scratch_may_come_in_any_order_and_with_no_global_region() -> Result<()> {
    let mut draft = draft()?;
    draft.scratch.remove(1);
    draft.scratch.reverse();
    let regions = draft.scratch.clone();
    let mut machine = start(draft.write()?)?;
    machine.write_files()?;
    for next in [KERNEL, CORE, KERNEL] {
        let listing = machine.run("kho scratch")?;
        let listed = listing.lines().map(|line| line.split(' ').next().unwrap());
        assert!(listed.eq(regions.iter().map(ToString::to_string)), "{listing}");
        machine.run(&format!("kexec {next}"))?;
    }
    machine.finish()
}

#[test]
fn a_file_of_an_unknown_kind_is_listed_and_relayed_and_the_rest_is_read() -> Result<()> {
    let mut draft = draft()?;
    let [known, other] = [draft.block(0)?, draft.block(3)?];
    let (known, content) = (Memfd::of(&[known]), draft.content(other)?.to_vec());
    let crc = known.crc(&mut draft)?;
    draft.session(vec![Memfd { kind: "vfio-pci-v1", ..Memfd::of(&[other]) }, known])?;
    let mut machine = start(draft.write()?)?;
    assert!(!machine.boot_log.contains("refused"));
    for _ in 0..3 {
        machine.poison()?;
        machine.expect("ls --luo", "luo/s0/0, of the unknown kind vfio-pci-v1")?;
        machine.refuse("sum luo/s0/0", "unknown kind vfio-pci-v1")?;
        assert_eq!(machine.sum("luo/s0/1")?, crc);
        machine.run("kexec teal.bzImage --relay")?;
    }
    machine.run("kexec load teal.bzImage --relay")?;
    let (ram, mut found) = (Dump::shared_ram(machine.instance())?, vec![0; content.len()]);
    ram.read(other.frame().addr(), &mut found)?;
    assert!(found == content);
    let report = inspect::newest(&ram)?.to_string();
    assert_has(&report, "luo/s0/0 is of the unknown kind vfio-pci-v1");
    assert_has(&report, "\n0 violation(s)");
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn relaying_an_unknown_kind_to_a_linux_that_would_drop_the_files_takes_force() -> Result<()> {
    let linux = &crate::linux::PEER.image;
    let mut draft =
        draft_on("--memory 512M --append kho_scratch=96M,16M,32M", &[("linux", linux)])?;
    let block = draft.block(0)?;
    draft.session(vec![Memfd { kind: "vfio-pci-v1", ..Memfd::of(&[block]) }])?;
    let mut machine = start(draft.write()?)?;
    let load = "kexec load linux --relay --append \"kho=on liveupdate=on\"";
    machine.expect(load, "if this Linux does not know that kind, it drops every session")?;
    machine.write_files()?;
    machine.run(load)?;
    machine
        .refuse("kexec exec", "does not know the relayed kind vfio-pci-v1; --force drops them")?;
    machine.run("kexec teal.bzImage --relay")?;
    machine.poison()?;
    machine.check_files()?;
    machine.shut_down()
}

#[test]
fn a_damaged_luo_is_refused_alone_and_can_be_relayed_or_discarded() -> Result<()> {
    let mut draft = draft()?;
    let block = draft.block(0)?;
    draft.give_as_memfd(&[block])?;
    let written = draft.write()?;
    let sessions_pointer = written.blob("LUO")? + 16;
    Dump::shared_ram(written.instance())?.write(sessions_pointer, &(1u64 << 40).to_le_bytes())?;
    let mut machine = start(written)?;
    assert_has(&machine.boot_log, "subtree LUO refused");
    machine.write_files()?;
    machine.refuse("sum luo/s0/0", "no such file")?;
    machine.refuse("kexec teal.bzImage", "--relay passes it on")?;
    machine.run("kexec teal.bzImage --relay")?;
    machine.expect("kho in", "LUO")?;
    machine.run("kho discard")?;
    machine.run("kexec baton.bzImage")?;
    machine.finish()
}
