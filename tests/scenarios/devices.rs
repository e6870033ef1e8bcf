//! What a device of a program can reach, with the driver for QEMU's `edu`.

use std::fs;
use std::sync::LazyLock;

use anyhow::Result;
use baton::images;
use baton::inspect::{self, Dump, Qmp};
use baton::link::Link;
use baton::machine::Machine;
use baton::qemu::Config;
use baton::serve::{self, IOMMU};
use baton::shell::{hex, pattern_crc, word_after};
use baton_devices::format::DeviceTable;

use crate::toolbox::{Outcome, finish, run, start};
use crate::{MIB, PROJECT, Scenario, assert_has};

static DRIVER: LazyLock<Vec<u8>> =
    LazyLock::new(|| fs::read(serve::build_driver(&PROJECT, "edu").unwrap()).unwrap());
const OPTION: &str = "vfio-pci.ids=1234:11e8";

/// For each write of the device, whether it has reached a writable page, and a read-only one.
const CONFINED: &str = "\
mapped: [true, false]
ready
still mapped: [true, false]
read-only: [false, false]
not mapped: [false, false]
unmapped: [false, false]
freed: false
its address was still taken: true
";

fn config(flags: &str, qemu: &str) -> Result<Config> {
    let initrd = Some(images::initrd_with(&PROJECT, &[("edu", &DRIVER)])?);
    let flags = format!("{flags} --append {OPTION} -- {qemu} -device edu");
    Ok(Config { initrd, ram_file: true, ..Config::from_flags(&flags)? })
}

fn boot(cpus: u32) -> Result<Machine> {
    Machine::boot(&PROJECT, &config(&format!("--memory 128M --cpus {cpus}"), IOMMU)?)
}

/// The columns OWNER and MAPPED, and all after them.
fn row(machine: &mut Machine) -> Result<String> {
    let listing = machine.run("devices")?;
    let (_, rest) = listing.split_once("1234:11e8").expect(&listing);
    Ok(rest.split_whitespace().collect::<Vec<_>>().join(" "))
}

#[test]
fn wide_registers_and_ports_can_be_read_and_written() -> Result<()> {
    let mut config = config("--memory 128M", &format!("{IOMMU},aw-bits=48 -device pci-serial"))?;
    config.append += ",1b36:0002";
    let text = run(&mut Machine::boot(&PROJECT, &config)?, "edu registers")?.text;
    assert_eq!(text, "register: 0x123456789abcdef\n8 ports, the last: [42]\n");
    Ok(())
}

#[test]
fn a_device_reaches_only_what_is_mapped_before_and_after_hops() -> Result<()> {
    for (cpus, bits) in [(1, 39), (2, 48)] {
        let config =
            config(&format!("--memory 128M --cpus {cpus}"), &format!("{IOMMU},aw-bits={bits}"))?;
        let mut machine = Machine::boot(&PROJECT, &config)?;
        machine.write_files()?;
        machine.run("fill target 1M --seed 5")?;
        machine.run("kexec teal.bzImage")?;
        assert_eq!(row(&mut machine)?, "- 0 KiB 0");
        let free = machine.free_kib()?;
        let target = machine.ls()?.into_iter().find(|it| it.name == "target").unwrap().addr;
        let id = start(&mut machine, &format!("edu confine {target:#x}"))?;
        machine.await_aside("ready")?;
        for image in [images::KERNEL, images::TEAL] {
            machine.run(&format!("kexec {image}"))?;
            machine.poison()?;
            assert_eq!(row(&mut machine)?, format!("{id} 8 KiB 0"));
        }
        machine.run("put go now")?;
        assert_eq!(finish(&mut machine, &id)?, Outcome::new(CONFINED, 0));
        assert_eq!(machine.sum("target")?, pattern_crc(MIB, 5));
        machine.run("rm go")?;
        assert_eq!(row(&mut machine)?, "- 0 KiB 4, the last at 0x100000");
        machine.run("kexec teal.bzImage")?;
        assert_eq!(machine.free_kib()?, free);
        machine.finish()?;
    }
    Ok(())
}

#[test]
fn faults_are_counted_and_the_count_survives_a_hop() -> Result<()> {
    let mut machine = boot(2)?;
    let id = start(&mut machine, "edu stray 0x300000")?;
    machine.await_aside("ready")?;
    for _ in 0..2 {
        assert_eq!(row(&mut machine)?, format!("{id} 0 KiB 1, the last at 0x300000"));
        machine.run("kexec teal.bzImage")?;
    }
    let second = run(&mut machine, "edu confine")?;
    assert!(second.status == 1 && second.text.contains("no device is free"), "{second:?}");
    machine.run(&format!("kill {id}"))?;
    assert_eq!(run(&mut machine, "edu confine")?, Outcome::new(CONFINED, 0));
    machine.shut_down()
}

#[test]
fn push_and_pull_work_while_translation_is_on() -> Result<()> {
    let mut machine = boot(2)?;
    start(&mut machine, "edu stray 0x300000")?;
    machine.await_aside("ready")?;
    let image = fs::read(PROJECT.dist.join(images::TEAL))?;
    let mut link = Link::connect(machine.instance())?;
    link.put("new", image.len() as u64, &mut &image[..])?;
    assert_eq!(link.kexec("new")?.hop, 1);
    machine.wait_for_prompt()?;
    let mut pulled = Vec::new();
    link.get("new", &mut pulled)?;
    assert!(pulled == image);
    machine.shut_down()
}

/// While a BAR comes or goes, QEMU can lose what a program on another CPU writes to its device.
#[test]
fn a_hop_unmaps_no_bar_and_leaves_translation_on() -> Result<()> {
    let log = tempfile::NamedTempFile::new()?;
    let traces = "-trace pci_update_mappings_del -trace vtd_dmar_enable";
    let qemu = format!("{IOMMU} {traces} -D {}", log.path().display());
    let mut machine = Machine::boot(&PROJECT, &config("--memory 128M --cpus 2", &qemu)?)?;
    start(&mut machine, "edu stray 0x300000")?;
    machine.await_aside("ready")?;
    let before = fs::read_to_string(&log)?;
    assert_has(&before, "pci_update_mappings_del");
    assert_has(&before, "vtd_dmar_enable");
    machine.run("kexec teal.bzImage")?;
    Link::connect(machine.instance())?;
    Qmp::connect(machine.instance())?.call("inject-nmi", serde_json::json!({}))?;
    assert_has(&machine.wait_for_prompt()?, "recovered from a crash");
    Link::connect(machine.instance())?;
    assert_eq!(fs::read_to_string(&log)?, before);
    machine.run("crash clear")?;
    machine.shut_down()
}

#[test]
fn without_an_iommu_or_the_device_there_is_none_and_the_boot_says_why() -> Result<()> {
    let mut machine = Machine::boot(&PROJECT, &config("--memory 128M", "")?)?;
    let cause = "programs can have no devices: the machine has no Intel IOMMU";
    assert_has(&machine.boot_log, cause);
    machine.refuse("devices", cause)?;
    assert_has(&run(&mut machine, "edu confine")?.text, "cannot open /dev/iommu");
    machine.shut_down()?;

    let mut machine = crate::boot(&format!("--append vfio-pci.ids=1234:11e8,edu -- {IOMMU}"))?;
    assert_has(&machine.boot_log, "ignoring edu in vfio-pci.ids=: expected VENDOR:DEVICE");
    assert_has(&machine.boot_log, "bus 0 has no device 1234:11e8");
    assert_eq!(machine.run("devices")?.lines().count(), 1);
    machine.shut_down()
}

#[test]
fn an_unconfined_device_from_a_release_is_warned_of_and_not_given_out_again() -> Result<()> {
    let Some(release) = crate::released::build(baton::released::THIRD)? else { return Ok(()) };
    let qemu = IOMMU.replace("q35", "q35,default-bus-bypass-iommu=on");
    let config = Config { kernel: Some(release), ..config("--memory 128M", &qemu)? };
    let mut machine = Machine::boot(&PROJECT, &config)?;
    // No RAM lies at that address.
    let id = start(&mut machine, "edu stray 0xf000000")?;
    machine.await_aside("ready")?;
    machine.run("kexec baton.bzImage")?;
    machine.await_aside("a program has the device 1234:11e8")?;
    machine.run(&format!("kill {id}"))?;
    assert_has(&run(&mut machine, "edu confine")?.text, "Error");
    Ok(())
}

#[test]
fn damaged_tables_are_refused_and_can_be_relayed_or_discarded() -> Result<()> {
    let mut machine = boot(2)?;
    machine.write_files()?;
    let ram = Dump::shared_ram(machine.instance())?;
    let id = start(&mut machine, "edu confine 0x300000")?;
    machine.await_aside("ready")?;
    let arrive_damaged = |machine: &mut Machine, offset: usize, cause: &str| {
        machine.run("kexec load teal.bzImage")?;
        let report = inspect::newest(&ram)?;
        assert!(report.violations.is_empty(), "{report}");
        let addr = hex(word_after(&report.to_string(), "board: ")?)? + offset as u64;
        let mut word = [0; 8];
        ram.read(addr, &mut word)?;
        ram.write(addr, &0x7654_3003u64.to_le_bytes())?;
        machine.expect("kexec exec", &format!("subtree baton-devices refused: {cause}"))?;
        machine.poison()?;
        ram.write(addr, &word)
    };
    let tables = std::mem::offset_of!(DeviceTable, tables);
    for (offset, cause) in [
        (16 * 200, "a context of the IOMMU is wrong"),
        (tables + 4088, "a table of the IOMMU has a bad entry"),
        (std::mem::offset_of!(DeviceTable, state) + 8, "a record of a device is impossible"),
    ] {
        arrive_damaged(&mut machine, offset, cause)?;
        machine.expect("devices", "has not adopted are running")?;
        machine.refuse("kexec baton.bzImage", "--force")?;
        machine.run("kexec baton.bzImage --relay")?;
        assert_eq!(row(&mut machine)?, format!("{id} 8 KiB 0"));
    }
    arrive_damaged(&mut machine, tables + 4088, "a table")?;
    machine.expect("kho discard", "the devices that came in are stopped")?;
    machine.run(&format!("kill {id}"))?;
    machine.aside.clear();
    assert_eq!(run(&mut machine, "edu confine")?, Outcome::new(CONFINED, 0));
    machine.finish()
}

#[test]
#[ignore = "needs --linux"]
fn the_same_driver_gets_the_same_answers_on_linux() -> Result<()> {
    let mut config = config("--memory 256M", IOMMU)?;
    crate::linux::PEER.equip(&mut config, false);
    config.initrd.as_mut().unwrap().extend(baton_boot::cpio::write([("edu", &DRIVER[..])]));
    let mut machine = Machine::boot(&PROJECT, &config)?;
    let lines = ["edu confine", "edu errors"];
    let on_baton = lines.map(|line| run(&mut machine, line).unwrap());
    machine.run("kexec linux.bzImage --grow")?;
    for (line, on_baton) in lines.into_iter().zip(on_baton) {
        let output = machine.run(&format!("run {line}"))?;
        let own_lines = output.split_inclusive('\n').filter(|line| !line.starts_with('['));
        // Linux 7.3.4 refuses a second owner with EINVAL, as Baton does, and 7.3.8 with EBUSY.
        let on_linux = String::from_iter(own_lines)
            .replace("a second owner: Err(Some(16))", "a second owner: Err(Some(22))");
        assert_eq!(on_linux, on_baton.text + "exit status: 0\n");
    }
    machine.shut_down()
}
