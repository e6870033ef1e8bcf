//! PCI devices that programs drive themselves, and that go on running through a hop.
//!
//! A driver in the kernel would be replaced together with the kernel, but one in a program is not.
//! `baton_devices` gives programs such devices, and confines their DMA with the IOMMU. This module
//! supplies its access to the hardware, reads its option, and adds the command `devices`.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::any::Any;

use anyhow::{Context, Result};
use baton_boot::{Options, acpi};
use baton_devices::{Devices, Id, Platform};
use baton_programs::{DriverParticipant, Userspace};
use log::warn;
use spin::Once;
use x86_64::instructions::port::Port;

use super::pci::{self, Register};
use super::programs::{compaction, userspace};
use crate::arch::power;
use crate::cmdline::KnownOption;
use crate::hooks::{Addition, Moment, Syntax};
use crate::shell::{Args, Command};
use crate::{Boot, Kernel, println};

/// The option that lists the devices which programs may have. As in Linux, a dash may stand for its
/// underscore.
const OPTION: &str = "vfio_pci.ids";
const NONE: &str = "programs can have no devices";

const COMMANDS: &[Command] = &[Command {
    name: "devices",
    usage: "",
    help: "list the devices for programs, with their owners and DMA faults",
    run: list,
}];

pub struct Hooks;

impl Addition for Hooks {
    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        match moment {
            // Scanning the bus is slow, so the check is skipped after a hop from Baton.
            Moment::Prompt if !kernel.participants().hop.is_from_baton() => {
                warn_of_missing(devices(kernel))
            }
            Moment::Waiting { .. } => make_room_for_table(kernel),
            Moment::Idle => {
                static CHECKED: Once = Once::new();
                CHECKED.call_once(|| check_what_came_in(devices(kernel)));
                devices(kernel).count_faults();
            }
            _ => {}
        }
    }

    fn syntax(&self) -> Syntax {
        let options = &[KnownOption { name: OPTION, tolerance: 2 }];
        Syntax { commands: COMMANDS, options, ..Syntax::default() }
    }
}

/// Makes the driver for the programs' participant. Devices reach the memory of programs, so the two
/// are handed over together.
pub fn driver(boot: &Boot) -> Option<Box<dyn DriverParticipant>> {
    Some(Box::new(Devices::new(&Pc, read_ids(&boot.cmdline)).waiting_for_room()))
}

fn devices(kernel: &Kernel) -> &Devices {
    let driver = userspace(kernel).driver.as_deref();
    driver.and_then(|it| (it as &dyn Any).downcast_ref()).expect("they join every kernel")
}

fn make_room_for_table(kernel: &mut Kernel) {
    let Some(bytes) = devices(kernel).wanted_block() else { return };
    compaction::free_a_block(kernel, bytes);
    let userspace = kernel.participants_mut().additions.get_mut::<Userspace>();
    let driver = userspace.and_then(|userspace| userspace.driver.as_deref_mut());
    if let Some(devices) = driver.and_then(|it| (it as &mut dyn Any).downcast_mut::<Devices>()) {
        devices.end_wait_for_room();
    }
}

fn read_ids(cmdline: &str) -> Vec<Id> {
    let mut ids = Vec::new();
    for word in Options::words(cmdline).filter(|word| word.starts_with("vfio")) {
        if let Some((name, list)) = word.split_once('=')
            && Options::with_underscores(name) == OPTION
        {
            ids.clear();
            for text in list.split(',').filter(|text| !text.is_empty()) {
                match text.parse() {
                    Ok(id) => ids.push(id),
                    Err(cause) => warn!("ignoring {text} in {name}=: {cause}"),
                }
            }
        }
    }
    ids
}

/// Looks at what Linux, the firmware or an older Baton has left behind.
fn check_what_came_in(devices: &Devices) {
    if !devices.stop_interrupt_remapping() {
        warn!("the IOMMU goes on remapping interrupts, so a hang may go unnoticed");
    }
    for refusal in devices.refusals_in_use() {
        warn!("a program has {refusal}");
    }
}

fn warn_of_missing(devices: &Devices) {
    if devices.ids().is_empty() {
        return;
    }
    match devices.list() {
        Err(cause) => warn!("{NONE}: {cause}"),
        Ok(found) => {
            let refusals = devices.refusals();
            for refusal in &refusals {
                warn!("programs cannot have {refusal}");
            }
            let known = || found.iter().map(|it| it.id).chain(refusals.iter().map(|it| it.id));
            for id in devices.ids().iter().filter(|id| !known().any(|it| it == **id)) {
                warn!("bus 0 has no device {id} that a program could have");
            }
        }
    }
}

fn list(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    let found = devices(kernel).list().context(NONE)?;
    println!("NAME    PCI      ID         OWNER      MAPPED  DMA FAULTS");
    for device in found {
        let name = device.number.map_or("-".into(), |number| format!("vfio{number}"));
        let owner = device.owner.map_or("-".into(), |id| id.to_string());
        let last = match device.faults {
            0 => String::new(),
            _ => format!(", the last at {:#x}", device.last_fault),
        };
        let (slot, function, kib) =
            (device.function >> 3, device.function & 7, device.mapped / 1024);
        println!(
            "{name:7} 00:{slot:02x}.{function}  {}  {owner:>5}  {kib:>6} KiB  {}{last}",
            device.id, device.faults
        );
    }
    for refusal in devices(kernel).refusals() {
        warn!("programs cannot have {refusal}");
    }
    if devices(kernel).are_unadopted_running() {
        warn!("devices that this kernel has not adopted are running: `kho discard` stops them");
    }
    Ok(())
}

struct Pc;

// SAFETY: nothing unmaps what `map_registers` has mapped.
unsafe impl Platform for Pc {
    fn read_config(&self, function: u8, offset: u8) -> u32 {
        Register { function, offset }.read()
    }

    fn write_config(&self, function: u8, offset: u8, value: u32) {
        // SAFETY: `baton_devices` puts each BAR back, and allows DMA only to a device that is
        // confined.
        unsafe { Register { function, offset }.write(value) }
    }

    fn map(&self, addr: u64, len: u64) -> Option<*mut u8> {
        pci::map_registers(addr, len)
    }

    fn read_port(&self, port: u16, size: usize) -> Option<u32> {
        // SAFETY: `baton_devices` names only the ports of a device that is confined.
        Some(unsafe {
            match size {
                4 => Port::<u32>::new(port).read(),
                2 => Port::<u16>::new(port).read().into(),
                _ => Port::<u8>::new(port).read().into(),
            }
        })
    }

    fn write_port(&self, port: u16, size: usize, value: u32) -> Option<()> {
        // SAFETY: `baton_devices` names only the ports of a device that is confined.
        unsafe {
            match size {
                4 => Port::new(port).write(value),
                2 => Port::new(port).write(value as u16),
                _ => Port::new(port).write(value as u8),
            }
        }
        Some(())
    }

    fn dmar(&self) -> Option<Vec<u8>> {
        power::with_acpi(|memory, rsdp| {
            acpi::find_table(memory, rsdp, *b"DMAR").map(<[u8]>::to_vec)
        })?
    }

    fn write_back_caches(&self) {
        // SAFETY: writing the caches back changes nothing that the CPU sees.
        unsafe { core::arch::asm!("wbinvd") };
    }
}
