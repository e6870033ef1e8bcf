//! The kernel without additions. `test --long` also runs the scenarios that need none on it.

use anyhow::Result;
use baton::images::CORE;
use baton::inspect::Qmp;
use baton::machine::Machine;

use crate::tool::{finish, tool};
use crate::{CORE_IMAGE, Scenario, assert_has, boot_image, boot_with};

const GZIP: &[u8] = include_bytes!("../../crates/unpack/tests/parts/named.cpio.gz");

fn boot_core(flags: &str) -> Result<Machine> {
    boot_image(flags, CORE, &CORE_IMAGE)
}

#[test]
fn it_hands_files_and_regions_to_itself_and_to_the_full_build_and_takes_them_back() -> Result<()> {
    let mut machine = boot_core("--memory 64M --append reserve_mem=8K:0:log")?;
    machine.write_files()?;
    machine.run("reserve write log kept")?;
    machine.run("kho test save 1M")?;
    let (mut last, mut free) = ("core", None);
    for (image, flavour) in [
        (CORE, "core"),
        ("baton.bzImage", "amber"),
        (CORE, "core"),
        ("teal.bzImage", "teal"),
        (CORE, "core"),
    ] {
        let output = machine.run(&format!("kexec {image} --relay"))?;
        assert_has(&output, &format!("baton-0.1.0-{flavour} build"));
        assert_has(&output, &format!("from baton-0.1.0-{last}"));
        assert_eq!(output.contains("no way back"), last != "core", "{output}");
        machine.poison()?;
        machine.check_files()?;
        machine.expect("reserve read log", "kept")?;
        if flavour == "core" {
            let now = machine.free_kib()?;
            assert_eq!(*free.get_or_insert(now), now, "the full build has left memory behind");
        }
        last = flavour;
    }
    machine.expect("kho test check", "KHO restore succeeded")?;
    machine.shut_down()
}

#[test]
fn what_belongs_to_an_addition_is_unknown_or_refused() -> Result<()> {
    let mut machine = boot_core("--memory 128M")?;
    machine.write_files()?;
    machine.run("fill vast 30M")?;
    for (line, cause) in [
        ("start count", "unknown command start"),
        ("wait 1", "unknown command wait"),
        ("ps", "unknown command ps"),
        ("kill 1", "unknown command kill"),
        ("crash", "unknown command crash"),
        ("ls --luo", "unexpected argument --luo"),
        ("kexec load teal.bzImage --grow", "unexpected argument --grow"),
        ("kexec --memfd teal.bzImage", "unknown option --memfd"),
        ("kexec teal.bzImage --initrd vast", "in one piece; a cold boot with kho_scratch="),
    ] {
        machine.refuse(line, cause)?;
    }
    let help = machine.expect("help", "kexec load")?;
    for word in ["grow", "memfd", "luo", "program", "crash"] {
        assert!(!help.contains(word), "{word} in:\n{help}");
    }
    machine.finish()
}

#[test]
fn a_compressed_initrd_is_named_and_passed_on() -> Result<()> {
    let packed = [&baton::images::initrd_with(&crate::PROJECT, &[])?, GZIP].concat();
    let mut machine = boot_with("--memory 64M", &[(CORE, &CORE_IMAGE), ("packed", &packed)])?;
    machine.run("cp teal.bzImage full")?;
    machine.run("kexec core.bzImage --initrd packed")?;
    machine.refuse("get motd", "compressed with gzip")?;
    machine.run("kexec full")?;
    machine.expect("get motd", "gzip")?;
    machine.shut_down()
}

#[test]
fn programs_end_there_only_by_force_and_the_watchdog_is_off() -> Result<()> {
    let mut machine =
        boot_with("--memory 64M --cpus 2 --append watchdog=1", &[(CORE, &CORE_IMAGE)])?;
    machine.write_files()?;
    machine.run("start count")?;
    machine.refuse("kexec core.bzImage", "cannot adopt programs")?;
    machine.expect("kexec core.bzImage --force", "1 will be ended")?;
    machine.expect("kho in", "unclaimed: 0 KiB")?;
    // A tick would be an NMI, which ends the core.
    std::thread::sleep(std::time::Duration::from_millis(300));
    machine.run("kexec baton.bzImage")?;
    machine.expect("start count 1", "1")?;
    machine.expect("wait 1", "exit 0")?;
    machine.finish()
}

#[test]
fn a_crash_prints_a_backtrace_and_ends_the_machine() -> Result<()> {
    let mut machine = boot_core("--memory 64M")?;
    Qmp::connect(machine.instance())?.call("inject-nmi", serde_json::json!({}))?;
    let (output, status) = machine.wait_for_exit()?;
    for part in ["panic: non-maskable interrupt", " rip ", "baton_kernel::boot::start"] {
        assert_has(&output, part);
    }
    assert_eq!(status, 101);
    Ok(())
}

#[test]
fn run_plays_the_tour_on_it() -> Result<()> {
    let mut run = tool(&["run", "--core", "--strict", "--memory", "64M"]);
    let (status, output) = finish(&mut run, b"uname\nps\nput too-late text\n")?;
    for part in ["Hop 2: the amber build", "baton> uname\nbaton-0.1.0-core", "unknown command ps"] {
        assert_has(&output, part);
    }
    assert_eq!(output.matches("Same addresses, same checksums").count(), 3);
    assert!(status == 1 && !output.contains("too-late"), "{output}");
    Ok(())
}
