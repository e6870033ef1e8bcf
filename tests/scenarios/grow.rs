//! `kexec load --grow`.

use anyhow::Result;
use baton::shell::pattern_crc;

use crate::{MIB, Scenario, boot};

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
