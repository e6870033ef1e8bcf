//! What the watchdog must not take for a hang.

use std::time::{Duration, Instant};

use anyhow::Result;
use baton::images;
use baton::link::Link;
use baton::shell::pattern_crc;
use baton_boot::cpio;

use crate::{MIB, Scenario, assert_has, boot, boot_probe, boot_with};

const STALL: Duration = Duration::from_millis(1600);

#[test]
fn a_console_that_nobody_reads_costs_nothing() -> Result<()> {
    let mut machine = boot_probe("--memory 64M --append watchdog=1")?;
    machine.write_files()?;
    assert_eq!(machine.run_unread("get note", 5, STALL)?, "hello, world\n");
    machine.run("kexec load probe")?;
    let greeting = machine.run_unread("kexec exec", 10, STALL)?;
    assert!(greeting.contains("hop 1") && !greeting.contains("panic"), "{greeting}");
    let report = machine.run_unread("fault null", 20, STALL)?;
    assert!(report.contains("recovered") && report.matches("panic: ").count() == 1, "{report}");
    machine.run("crash clear")?;
    machine.finish()
}

#[test]
fn it_does_not_fire_early_when_the_rtc_makes_up_for_lost_ticks() -> Result<()> {
    let mut machine = boot_probe("--memory 64M --append watchdog=2 -- -rtc driftfix=slew")?;
    machine.run("put note kept")?;
    let start = Instant::now();
    machine.send("fault hang\n")?;
    machine.read_until(&["watchdog timeout"], false)?;
    assert!(start.elapsed() >= Duration::from_secs(2), "{:?}", start.elapsed());
    machine.wait_for_prompt()?;
    machine.expect("get note", "kept").map(drop)
}

/// Each command whose work grows with its data, at a size that takes seconds.
pub fn large_sizes() -> Result<()> {
    let mut machine = boot("--memory 6G --append \"watchdog=1 kho_scratch=16M,1G,0\"")?;
    machine.run("fill borrower 1G --seed 1")?;
    machine.run("fill sparse 1G --seed 2 --scatter")?;
    let hop = "kexec teal.bzImage --append \"watchdog=1 reserve_mem=64M:0:log\"";
    for line in ["mv sparse holed", "map", "check", "ls", hop, "kho in", "cp holed copy"] {
        assert!(!machine.run(line)?.contains("panic"), "{line}");
    }
    assert_eq!(machine.sum("borrower")?, pattern_crc(1 << 30, 1));
    assert_eq!(machine.sum("copy")?, pattern_crc(1 << 30, 2));
    Link::connect(machine.instance())?.get("borrower", &mut std::io::sink())?;
    for line in [
        "rm copy",
        "kexec load teal.bzImage --initrd borrower --grow",
        "kho out",
        "kexec unload",
        "rm holed",
        "rm borrower",
        "kho test save 2G",
        "kho test drop",
        "kho test save 2G",
        "kexec baton.bzImage",
        "kexec teal.bzImage --relay",
        "kho test check",
        "kho test save 2G",
        "kexec baton.bzImage",
        "kho discard",
        "kexec teal.bzImage --append \"watchdog=1 reserve_mem=1400M:4096:vast reserve_mem=1400M:4096:more\"",
        "reserve read vast",
        "kexec baton.bzImage --append watchdog=1",
        "kho discard",
        "fill text 1M",
        "cat text",
    ] {
        assert!(!machine.run(line)?.contains("panic"), "{line}");
    }
    machine.expect("crash", "no crash")?;
    machine.shut_down()
}

/// The jump copies an initrd of 600 MiB over the running kernel's.
pub fn large_staged_jump() -> Result<()> {
    let mut machine = boot("--memory 3G --append \"watchdog=1 kho_scratch=640M,0,0\"")?;
    machine.run("cp teal.bzImage next")?;
    machine.run("fill ramdisk 600M")?;
    machine.run("kexec next --initrd ramdisk")?;
    assert_has(&machine.expect("kexec next --initrd ramdisk", "hop 2")?, "to be copied over");
    machine.expect("crash", "no crash")?;
    machine.shut_down()
}

pub fn large_compressed_initrds() -> Result<()> {
    let text: String = (0..9_000_000u64).map(|n| format!("line {}\n", n * n % 99_991)).collect();
    let archive = cpio::write([("text", text.as_bytes())]);
    assert!(archive.len() as u64 > 90 * MIB);
    for command in ["zstd --long=27", "gzip -1"] {
        let packed = images::compress(command, &archive)?;
        let flags = "--memory 1G --append watchdog=1";
        let mut machine = boot_with(flags, &[("packed", &packed)])?;
        machine.run("kexec teal.bzImage --initrd packed")?;
        assert_eq!(machine.sum("text")?, crc32fast::hash(text.as_bytes()));
        machine.expect("crash", "no crash")?;
        machine.shut_down()?;
    }
    Ok(())
}
