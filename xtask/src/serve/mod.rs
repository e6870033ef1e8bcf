//! A machine on which the program `serve` owns the network card.

pub mod clients;
pub mod demo;
pub mod trial_demo;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde_json::json;

use crate::images::INITRD;
use crate::inspect::Qmp;
use crate::machine::Machine;
use crate::project::{self, Project};
use crate::qemu::Config;
use crate::setup::toolchain;

/// Its name in the initrd.
pub const PROGRAM: &str = "serve";
/// What a machine needs before programs can have any device.
pub const IOMMU: &str = "-machine q35 -device intel-iommu,intremap=on";
/// The guest reaches nothing through this network. Port 0 has the system choose a free one.
const CARD: &str = "-netdev user,id=net,restrict=on,hostfwd=tcp:127.0.0.1:0-:80 \
                    -device virtio-net-pci,netdev=net,iommu_platform=on,disable-legacy=on,romfile=";
const CARD_OPTION: &str = "vfio-pci.ids=1af4:1041";
/// What the program prints first, if it has the card and if it has not.
const SERVING: &str = "serving on ";
const FAILED: &str = "Error: ";

/// Builds one of the programs in `programs/drivers`, and returns its path.
pub fn build_driver(project: &Project, name: &str) -> Result<PathBuf> {
    if !project.has_source() {
        return Ok(project.dist.join(name));
    }
    Ok(toolchain::build_static(project, "baton-drivers")?.with_file_name(name))
}

/// Adds the IOMMU and the card to `config`, and the program to its initrd.
pub fn equip(project: &Project, config: &mut Config) -> Result<()> {
    // QEMU wants the IOMMU before any device that goes through it.
    let devices = IOMMU.split(' ').chain(CARD.split(' '));
    config.qemu_args.splice(..0, devices.map(Into::into));
    if config.accel == "kvm" {
        // QEMU can remap interrupts only if the I/O APIC is its own, and not KVM's.
        config.accel += ",kernel-irqchip=split";
    }
    config.append = format!("{CARD_OPTION} {}", config.append);
    let program = project::read(&build_driver(project, PROGRAM)?)?;
    let initrd =
        config.initrd.take().map_or_else(|| project::read(&project.dist.join(INITRD)), Ok)?;
    config.initrd = Some([initrd, baton_boot::cpio::write([(PROGRAM, &program[..])])].concat());
    Ok(())
}

/// Starts the program at the prompt of Baton or of Linux, and returns where the host reaches it.
pub fn start(machine: &mut Machine) -> Result<SocketAddr> {
    let verb = if machine.prompt.starts_with("linux") { "spawn" } else { "start" };
    let early = machine.run(&format!("{verb} {PROGRAM}"))?;
    if !early.contains(SERVING) {
        let (_, mark) = machine.read_until(&[SERVING, FAILED], false)?;
        let (rest, _) = machine.read_until(&["\n"], false)?;
        if mark == FAILED {
            bail!("{PROGRAM} has not started: {rest}");
        }
    }
    address(machine)
}

fn address(machine: &Machine) -> Result<SocketAddr> {
    let question = json!({ "command-line": "info usernet" });
    let table = Qmp::connect(machine.instance())?.call("human-monitor-command", question)?;
    let row = table.as_str().and_then(|text| text.lines().find(|it| it.contains("HOST_FORWARD")));
    // The columns are the protocol, a descriptor, the host's address and its port.
    let port = row.and_then(|row| row.split_whitespace().nth(3)?.parse().ok());
    Ok((Ipv4Addr::LOCALHOST, port.context("QEMU forwards no port")?).into())
}
