//! `kexec load --grow`.

use anyhow::Result;
use baton::images::BROKEN;
use baton::inspect::Qmp;
use baton::shell::{number_after, pattern_crc};

use crate::{MIB, PROJECT, Scenario, assert_has, boot, boot_with};

#[test]
fn an_initrd_of_420_mib_is_loaded_on_4_gib() -> Result<()> {
    let mut machine = boot("--memory 4G")?;
    machine.write_files()?;
    machine.run("fill ramdisk 420M")?;
    machine.run("cp teal.bzImage next")?;
    let (scratch, free) = (machine.run("kho scratch")?, machine.free_kib()?);
    machine.refuse("kexec load next --initrd ramdisk", "--grow")?;
    assert_eq!((machine.run("kho scratch")?, machine.free_kib()?), (scratch.clone(), free));
    machine.expect("kexec load next --initrd ramdisk --grow", "scratch has grown")?;
    machine.run("kexec unload")?;
    assert_eq!(machine.run("kho scratch")?.lines().count(), scratch.lines().count());
    assert!(free - machine.free_kib()? < 64);

    machine.expect("kexec next --initrd ramdisk --grow", "hop 1")?;
    let regions = machine.run("kho scratch")?.lines().count();
    assert_eq!(regions, scratch.lines().count() + 1);
    machine.expect("kexec next --grow", "hop 2")?;
    assert_eq!(machine.run("kho scratch")?.lines().count(), regions, "it fits now");
    machine.check_files()?;
    machine.shut_down()
}

#[test]
fn files_move_out_of_the_way_unless_the_load_fails() -> Result<()> {
    let mut machine = boot("--memory 256M")?;
    machine.write_files()?;
    machine.run("cp teal.bzImage next")?;
    machine.run("fill ramdisk 24M")?;
    // Every other page of most of the memory, so that no large piece is free.
    machine.run("fill all-over 96M --scatter --seed 9")?;
    machine.run("fill rest 96M")?;
    let look = |machine: &mut baton::machine::Machine| {
        Ok::<_, anyhow::Error>((machine.ls()?, machine.run("kho scratch")?, machine.free_kib()?))
    };
    let before = look(&mut machine)?;
    machine.refuse("kexec load next --initrd ramdisk --grow", "free ")?;
    machine.refuse("kexec load next --initrd rest --grow", "")?;
    assert_eq!(look(&mut machine)?, before);

    machine.run("rm rest")?;
    machine.run("kexec load next")?;
    machine.expect("kexec next --initrd ramdisk --grow", "hop 1")?;
    assert_eq!(machine.sum("all-over")?, pattern_crc(96 * MIB, 9));
    machine.finish()
}

#[test]
fn the_advice_is_close_and_enough_wherever_the_memory_is_freed() -> Result<()> {
    let mut machine = boot("--memory 400M")?;
    machine.run("cp teal.bzImage next")?;
    machine.run("fill ramdisk 20M")?;
    // Its folios share few records, of which only a part may have to move.
    machine.run("fill vast 256M --seed 4")?;
    let mut fillers = 0;
    while machine.command(&format!("fill filler-{fillers} 1M"))?.is_empty() {
        fillers += 1;
    }
    let load = "kexec load next --initrd ramdisk --grow";
    let advice: usize = number_after(&machine.refuse(load, "out of memory")?, "free ")?;
    let mut removed = 0;
    while machine.command(load)?.contains("error: ") {
        machine.run(&format!("rm filler-{}", removed * 2 % (fillers | 1)))?;
        removed += 1;
    }
    assert!(
        (removed - 1..removed * 4 / 3).contains(&(advice / 1024)),
        "{advice} KiB, {removed} MiB"
    );
    machine.expect("kexec exec", "hop 1")?;
    machine.poison()?;
    assert_eq!(machine.sum("vast")?, pattern_crc(256 * MIB, 4));
    machine.shut_down()
}

#[test]
fn a_clash_of_names_is_found_before_files_make_way() -> Result<()> {
    let mut machine = boot("--memory 256M")?;
    machine.run("kho test save 8K")?;
    machine.run("kexec teal.bzImage")?;
    machine.run("kho test save 8K")?;
    machine.run("fill ramdisk 24M")?;
    let mut fillers = 0;
    while machine.command(&format!("fill filler-{fillers} 2M"))?.is_empty() {
        fillers += 1;
    }
    for filler in (0..fillers).step_by(2) {
        machine.run(&format!("rm filler-{filler}"))?;
    }
    let before = machine.ls()?;
    machine
        .refuse("kexec load teal.bzImage --initrd ramdisk --grow --relay", "cannot be relayed")?;
    assert_eq!(machine.ls()?, before);
    machine.run("kexec load teal.bzImage --initrd ramdisk --grow")?;
    assert_ne!(machine.ls()?, before);
    machine.shut_down()
}

#[test]
fn scratch_that_has_grown_for_a_bad_kernel_can_be_given_back() -> Result<()> {
    let broken = std::fs::read(PROJECT.dist.join(BROKEN))?;
    let mut machine = boot_with("--memory 256M", &[(BROKEN, &broken)])?;
    let regions = machine.run("kho scratch")?.lines().count();
    machine.refuse("kho shrink", "has not grown")?;
    machine.run("fill i 80M")?;
    assert_has(
        &machine.expect("kexec broken.bzImage --initrd i --grow", "recovered")?,
        "kho shrink",
    );
    machine.run("rm i")?;
    machine.run("kexec load teal.bzImage")?;
    machine.refuse("kho shrink", "kexec unload")?;
    machine.run("kexec unload")?;
    machine.run("fill vast 180M --seed 5")?;
    machine.refuse("kexec teal.bzImage", "out of memory")?;
    machine.run("kho shrink")?;

    // What is now preserved where scratch was has to survive a crash too.
    machine.run("kexec load teal.bzImage")?;
    Qmp::connect(machine.instance())?.call("inject-nmi", serde_json::json!({}))?;
    assert_has(&machine.wait_for_prompt()?, "recovered");
    machine.expect("kexec teal.bzImage", "1 file(s)")?;
    machine.poison()?;
    assert_eq!(machine.sum("vast")?, pattern_crc(180 * MIB, 5));
    assert_eq!(machine.run("kho scratch")?.lines().count(), regions);
    machine.run("crash clear")?;
    machine.shut_down()
}

#[test]
fn shrinking_gives_back_just_what_has_been_added() -> Result<()> {
    // The successor's command line would make a cold boot choose three regions.
    let mut machine = boot_with("--memory 256M --append kho_scratch=16M,0,0", &[])?;
    machine.run("fill i 24M --seed 3")?;
    machine.run("kexec teal.bzImage --initrd i --grow --append quiet")?;
    machine.poison()?;
    machine.expect("kho shrink", "scratch has 16 MiB")?;
    assert_eq!(machine.sum("i")?, pattern_crc(24 * MIB, 3));
    machine.shut_down()
}

#[test]
fn scratch_that_has_grown_twice_shrinks_although_the_first_record_is_lost() -> Result<()> {
    let core = baton::images::build_core(&PROJECT)?;
    let mut machine = boot_with("--memory 512M", &[("core", &core)])?;
    let regions = machine.run("kho scratch")?.lines().count();
    machine.run("cp teal.bzImage teal")?;
    machine.run("cp core core")?;
    machine.run("fill i 40M")?;
    machine.run("kexec core --initrd i --grow")?;
    machine.expect("kexec teal", "subtree baton-scratch")?;
    machine.run("fill i 120M --seed 3")?;
    machine.expect("kexec teal --initrd i --grow", "has grown")?;
    machine.poison()?;
    machine.run("kho shrink")?;
    assert_eq!(machine.run("kho scratch")?.lines().count(), regions);
    assert_eq!(machine.sum("i")?, pattern_crc(120 * MIB, 3));
    machine.shut_down()
}
