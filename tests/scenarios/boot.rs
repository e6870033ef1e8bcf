//! Ways of starting, and of crashing.

use anyhow::Result;
use baton::inspect::Qmp;
use baton::machine::Machine;
use baton::qemu::Config;
use baton::shell::number_after;
use serde_json::json;

use crate::{PROJECT, Scenario, assert_has, boot, boot_probe};

#[test]
fn cold_boot_from_64_mib_to_16_gib_on_both_cpus() -> Result<()> {
    for (mebibytes, cpu, cpus) in [
        (64, "qemu64", 1),
        (64, "max", 4),
        (1024, "qemu64", 1),
        (16384, "qemu64", 2),
        (16384, "max", 1),
    ] {
        let mut machine = boot(&format!("--memory {mebibytes} --cpus {cpus} -- -cpu {cpu}"))?;
        assert_has(&machine.boot_log, "hop 0");
        let mem = machine.run("mem")?;
        let (total, free): (u64, u64) =
            (number_after(&mem, "total ")?, number_after(&mem, "free ")?);
        assert!(mem.starts_with(&format!("total {total} KiB, free {free} KiB\n")));
        assert!(mebibytes * 1024 - total < 2048 && total - free < 8 * 1024, "{mem}");
        assert!(
            number_after::<u64>(&mem, "metadata ")? * 1000 < total
                && number_after::<u64>(&mem, "scratch ")? <= 16 * 1024,
            "{mem}"
        );
        machine.expect("kho in", "no handover came in")?;
        machine.expect("check", "ok")?;
        machine.shut_down()?;
    }
    assert!(PROJECT.dist.join("baton.bzImage").metadata()?.len() < 1 << 20);
    Ok(())
}

#[test]
fn without_an_initrd_and_with_an_exit_status() -> Result<()> {
    let mut machine = Machine::boot(
        &PROJECT,
        &Config { initrd: Some(Vec::new()), ..Config::from_flags("--append quiet")? },
    )?;
    assert_eq!(machine.boot_log, "");
    machine.refuse("kexec baton.bzImage", "no such file")?;
    machine.send("exit 42\n")?;
    assert_eq!(machine.wait_for_exit()?.1, 42);
    Ok(())
}

#[test]
fn every_cpu_is_halted_at_the_prompt() -> Result<()> {
    let machine = boot("--memory 64M --cpus 2")?;
    let mut qmp = Qmp::connect(machine.instance())?;
    let mut both_halted = || {
        let registers =
            qmp.call("human-monitor-command", json!({ "command-line": "info registers -a" }));
        registers.unwrap().to_string().matches("HLT=1").count() == 2
    };
    assert!((0..2000).any(|_| both_halted()));
    machine.shut_down()
}

#[test]
fn faults_print_registers_and_a_backtrace_with_names() -> Result<()> {
    for (kind, cause, function) in [
        ("null", "page fault (vector 14, error code 0x2)", "probe::fault"),
        ("write-code", "page fault (vector 14, error code 0x3)", "probe::fault"),
        ("run-data", "page fault (vector 14, error code 0x11)", "run_words"),
        ("overflow", "stack overflow", "probe::recurse"),
        ("panic", "asked for panic", "probe::fault"),
    ] {
        let mut machine = boot_probe("--memory 64M --append on_crash=exit")?;
        machine.send(format!("fault {kind}\n"))?;
        let (output, status) = machine.wait_for_exit()?;
        for part in [
            &format!("panic: {cause}")[..],
            function,
            ".rs:",
            if kind == "panic" { "probe.rs" } else { " rip " },
        ] {
            assert_has(&output, part);
        }
        assert_eq!(status, 101);
    }
    Ok(())
}

fn through_firmware(kind: &str, firmware_keeps_kib: u64) -> Result<()> {
    let mut machine = boot(&format!(
        "--boot {kind} --numa 128M,0,128M --append \"kho_scratch=12M,4M,4M reserve_mem=1M:1M:log\""
    ))?;
    let mem = machine.expect("mem", "node 1: total 0 KiB")?;
    let (total, free): (u64, u64) = (number_after(&mem, "total ")?, number_after(&mem, "free ")?);
    assert!(
        256 * 1024 - total < firmware_keeps_kib && total - free < 8 * 1024,
        "the bootloader's memory is reclaimed:\n{mem}"
    );
    assert_eq!(machine.expect("kho scratch", "12 MiB")?.lines().count(), 4);
    machine.write_files()?;
    machine.run("reserve write log kept")?;
    machine.expect("kexec teal.bzImage", "hop 1")?;
    machine.expect("mem", "node 1: total 0 KiB")?;
    machine.expect("reserve read log", "kept")?;
    baton::link::Link::connect(machine.instance())?.put("sent", 2, &mut &b"ok"[..])?;
    machine.finish()?;

    let config = Config::from_flags(&format!("--boot {kind} --memory 256M"))?;
    let mut machine = Machine::start(&PROJECT, &config)?;
    baton::tour::play(&mut machine, &config)?;
    machine.shut_down()
}

#[test]
fn firmware_bios() -> Result<()> {
    through_firmware("bios", 2 * 1024)
}

#[test]
fn firmware_uefi() -> Result<()> {
    through_firmware("uefi", 12 * 1024)
}
