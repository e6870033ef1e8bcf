//! Images that are refused before the jump.

use anyhow::Result;
use baton::shell::word_after;
use baton_boot::Manifest;

use crate::{PROJECT, Scenario, boot_with};

#[test]
fn a_bad_image_is_refused_and_the_one_before_stays_loaded() -> Result<()> {
    let good = std::fs::read(PROJECT.dist.join("baton.bzImage"))?;
    let changed = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    let repacked = |handover: u32, store: u32, init_size: u32| {
        let mut payload = good[0x800..0x2000].to_vec();
        Manifest::new("other", &[handover], &[store]).write_to_payload(&mut payload);
        baton_boot::pack(&[], &payload, init_size).unwrap()
    };
    let cases = [
        ("text", b"hello".to_vec(), "not a kernel"),
        ("empty", Vec::new(), "not a kernel"),
        ("cut", good[..100_000].to_vec(), "truncated: it has 100000 of"),
        ("flipped", changed(200_000, good[200_000] ^ 1), "does not match its checksum"),
        ("32-bit", changed(0x236, 0), "not a 64-bit kernel"),
        ("future", repacked(5, 1, 1 << 20), "cannot read handovers of version kho-v4"),
        ("forgetful", repacked(4, 2, 1 << 20), "cannot read version 1 of the file store"),
        ("giant", repacked(4, 1, 30 << 20), "too large for scratch"),
    ];
    let files: Vec<(&str, &[u8])> =
        cases.iter().map(|(name, bytes, _)| (*name, &bytes[..])).collect();
    let mut machine = boot_with("--memory 128M", &files)?;
    machine.write_files()?;
    machine.run("fill vast 30M")?;
    machine.run("kexec load teal.bzImage")?;
    let free = machine.free_kib()?;
    for (name, _, cause) in &cases {
        machine.refuse(&format!("kexec {name}"), cause)?;
    }
    machine.refuse(
        &format!("kexec load baton.bzImage --append {}", "x".repeat(2048)),
        "command line is too long",
    )?;
    machine.refuse("kexec load baton.bzImage --initrd vast", "too large for scratch")?;
    assert_eq!(machine.free_kib()?, free);
    let advice = machine.refuse("kexec giant", "will do")?;
    machine.expect("kexec exec", "teal")?;
    machine.finish()?;

    let mut machine = boot_with(
        &format!("--memory 128M --append kho_scratch={}", word_after(&advice, "kho_scratch=")?),
        &files,
    )?;
    machine.expect("kexec load giant", "loaded other")?;
    machine.shut_down()
}

#[test]
fn a_kernel_and_an_initrd_can_come_from_the_store() -> Result<()> {
    let initrd = baton_boot::cpio::write([("rc", &b"get note"[..])]);
    let mut machine = boot_with("--memory 64M", &[("inner", &initrd)])?;
    machine.write_files()?;
    machine.run("cp teal.bzImage next")?;
    machine.run("cp inner ramdisk")?;
    let cmdline = format!("quiet rc=rc {}", "x".repeat(2035));
    machine.run(&format!("kexec load next --initrd ramdisk --append \"{cmdline}\""))?;
    machine.run("rm next")?;
    assert_eq!(machine.run("kexec exec")?, "hello, world\n");
    machine.refuse("get inner", "no such file")?;
    machine.finish()
}
