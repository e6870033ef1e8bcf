//! Real loaders, and machines other than the usual one.

use std::process::{Command, Stdio};

use anyhow::Result;
use baton::inspect::Qmp;
use baton::machine::Machine;
use baton::qemu::Config;
use baton::setup::OVMF;
use baton::shell::{number_after, word_after};

use crate::{PROJECT, Scenario, assert_has, boot};

fn on_ovmf(flags: &str) -> Result<Config> {
    let mut config = Config::from_flags(flags)?;
    let drive = format!("if=pflash,format=raw,readonly=on,file={}", OVMF.find().unwrap().display());
    config.qemu_args.extend(["-drive".into(), drive.into()]);
    Ok(config)
}

#[test]
fn grub_on_both_kinds_of_firmware() -> Result<()> {
    for kind in ["grub", "grub-uefi"] {
        let mut machine =
            boot(&format!(r#"--boot {kind} --numa 128M,128M --append 'reserve_mem="4K:0:a b"'"#))?;
        assert_has(&machine.boot_log, "on 2 node(s)");
        machine.write_files()?;
        machine.expect("kexec teal.bzImage", "on 2 node(s)")?;
        machine.expect("reserve", "a b")?;
        machine.finish()?;
    }
    Ok(())
}

/// Types `keys` at the first prompt of a machine without an exit device, which has to switch off.
fn assert_switches_off(args: &[&str], keys: &str) -> Result<String> {
    let mut qemu = Command::new("timeout");
    qemu.args([
        "200",
        "qemu-system-x86_64",
        "-m",
        "128M",
        "-nodefaults",
        "-display",
        "none",
        "-serial",
        "stdio",
    ]);
    let initrd = tempfile::NamedTempFile::new()?;
    std::fs::write(
        &initrd,
        baton::images::initrd_with(
            &PROJECT,
            &[
                ("rc", keys.as_bytes()),
                ("broken", &std::fs::read(PROJECT.dist.join("broken.bzImage"))?),
            ],
        )?,
    )?;
    qemu.args(["-kernel", "baton.bzImage", "-append", "rc=rc", "-initrd"]).arg(initrd.path());
    let output = qemu.args(args).current_dir(&PROJECT.dist).stdin(Stdio::null()).output()?;
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert_eq!(output.status.code(), Some(0), "{args:?}: {text}");
    Ok(text)
}

#[test]
fn exit_switches_off_by_what_acpi_says() -> Result<()> {
    let drive = format!("if=pflash,format=raw,readonly=on,file={}", OVMF.find().unwrap().display());
    for args in [["-drive", &drive], ["-machine", "q35"], ["-machine", "microvm"]] {
        assert_has(&assert_switches_off(&args, "uname\nexit")?, "hop 0");
    }
    assert_has(&assert_switches_off(&["-drive", &drive], "kexec broken")?, "broken on purpose");
    Ok(())
}

#[test]
fn the_time_on_a_microvm_is_true_or_none() -> Result<()> {
    let hop = |machine: &str| {
        let mut qemu = Command::new("timeout");
        qemu.args([
            "200",
            "qemu-system-x86_64",
            "-machine",
            machine,
            "-nodefaults",
            "-display",
            "none",
            "-serial",
            "stdio",
        ]);
        qemu.args(["-icount", "shift=0", "-kernel", "baton.bzImage", "-initrd", "initrd.cpio"])
            .current_dir(&PROJECT.dist);
        crate::tool::finish(&mut qemu, b"\n\nkexec teal.bzImage\nblackout\nexit\n")
            .map(|(_, text)| text)
    };
    // Time is a count of instructions here, so the host's speed does not matter.
    let [usual, micro] = ["pc", "microvm"].map(|machine| {
        word_after(&hop(machine).unwrap(), "total ").unwrap().parse::<f64>().unwrap()
    });
    assert!((0.5..2.0).contains(&(micro / usual)), "{micro} against {usual}");
    assert_has(&hop("microvm,pit=off")?, "no timer");
    Ok(())
}

#[test]
fn a_cpu_that_will_not_do_is_named_and_a_vast_ram_is_cut() -> Result<()> {
    for (cpu, cause) in [("qemu64,-nx", "no-execute"), ("qemu32", "64-bit")] {
        let mut machine =
            Machine::start(&PROJECT, &Config::from_flags(&format!("-- -cpu {cpu}"))?)?;
        let (output, status) = machine.wait_for_exit()?;
        assert!(output.contains(cause) && status == 101, "{output}");
    }
    for (cpu, gib) in [("qemu64", 200), ("max", 255)] {
        let backend =
            "-object memory-backend-ram,id=ram,size=256G,reserve=off -machine memory-backend=ram";
        let mut machine = boot(&format!("--memory 256G -- -cpu {cpu} {backend}"))?;
        assert_eq!(machine.boot_log.contains("ignoring RAM above"), cpu == "qemu64");
        machine.write_files()?;
        machine.expect("kexec teal.bzImage", "hop 1")?;
        assert!(number_after::<u64>(&machine.run("mem")?, "total ")? >> 20 >= gib);
        machine.check_files()?;
        machine.shut_down()?;
    }
    Ok(())
}

#[test]
#[ignore = "needs --linux"]
fn linux_keeps_uefi_through_batons_and_a_crash() -> Result<()> {
    let mut config = on_ovmf("--numa 256M,256M --append quiet -- -vga std")?;
    crate::linux::PEER.equip(&mut config, true);
    let mut machine = Machine::boot(&PROJECT, &config)?;
    let firmware = machine.expect("firmware", "efi runtime ranges")?;
    assert_has(&firmware, "QEMU");
    machine.run("kexec baton.bzImage")?;
    machine.run("kexec baton.bzImage")?;
    machine.poison()?;
    Qmp::connect(machine.instance())?.call("inject-nmi", serde_json::json!({}))?;
    machine.read_until(&["recovered from a crash"], false)?;
    machine.wait_for_prompt()?;
    machine.poison()?;
    machine.run("kexec linux.bzImage")?;
    assert_eq!(machine.run("firmware")?, firmware);
    machine.expect("uname", "cpus 2")?;
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn linux_finds_all_cpus_after_grub_on_uefi() -> Result<()> {
    let mut machine = crate::linux::boot("--boot grub-uefi --numa 256M,256M", false)?;
    machine.write_files()?;
    machine.run("kexec linux.bzImage --grow")?;
    machine.expect("uname", "cpus 2")?;
    machine.expect("get note", "hello")?;
    machine.shut_down()
}
