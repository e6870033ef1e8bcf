//! Reading the CPUs and the wiring of interrupts from ACPI's table MADT.
//!
//! The core runs on one CPU and needs neither. But programs run on the other CPUs, which are
//! started by their APIC ids, and the watchdog has to know at which pins its interrupts arrive.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use baton_mem::PhysMemory;

use crate::acpi::{find_table, u32_at};

/// The offset of the first entry in the MADT.
const MADT_HEADER: usize = 44;

/// Kinds of entry in the MADT.
const LOCAL_APIC: u8 = 0;
const IO_APIC: u8 = 1;
const OVERRIDE: u8 = 2;
const LOCAL_X2APIC: u8 = 9;

/// The entries of the MADT. Each starts with a byte for its kind and a byte for its length.
fn madt_entries(memory: &dyn PhysMemory, rsdp: u64) -> Option<impl Iterator<Item = &[u8]> + Clone> {
    let mut rest = find_table(memory, rsdp, *b"APIC")?.get(MADT_HEADER..)?;
    Some(core::iter::from_fn(move || match *rest {
        [_, len @ 4..=255, ..] => rest.split_off(..usize::from(len)),
        _ => None,
    }))
}

/// The APIC id of each enabled CPU. CPUs with an id of 255 or more are left out.
pub fn apic_ids(memory: &dyn PhysMemory, rsdp: u64) -> Vec<u8> {
    let mut ids = Vec::new();
    for entry in madt_entries(memory, rsdp).into_iter().flatten() {
        if let [LOCAL_APIC, _, _, id @ ..=254, flags, ..]
        | [LOCAL_X2APIC, _, _, _, id @ ..=254, 0, 0, 0, flags, ..] = *entry
            && flags & 1 != 0
            && !ids.contains(&id)
        {
            ids.push(id);
        }
    }
    ids
}

/// The address of the I/O APIC at which the ISA interrupt `irq` arrives, and the number of the pin.
pub fn io_apic_pin(memory: &dyn PhysMemory, rsdp: u64, irq: u8) -> Option<(u32, u8)> {
    let entries = madt_entries(memory, rsdp)?;
    // An ISA interrupt uses the global line of its own number, unless an override moves it. Each
    // I/O APIC serves the lines from some first one on, so the nearest below is the right one.
    let moved = entries.clone().find(|entry| entry[0] == OVERRIDE && entry[3] == irq);
    let line = moved.map_or(Some(irq.into()), |entry| u32_at(entry, 4))?;
    let pin_of = |entry: &[u8]| {
        Some((u32_at(entry, 4)?, line.checked_sub(u32_at(entry, 8)?)?.try_into().ok()?))
    };
    entries.filter(|entry| entry[0] == IO_APIC).filter_map(pin_of).min_by_key(|(_, pin)| *pin)
}

/// Whether the MADT says that the ISA interrupt `irq` is active low. By default it is active high.
pub fn is_irq_active_low(memory: &dyn PhysMemory, rsdp: u64, irq: u8) -> bool {
    madt_entries(memory, rsdp).into_iter().flatten().any(|entry| {
        matches!(*entry, [OVERRIDE, _, _, source, _, _, _, _, flags, ..]
            if source == irq && is_active_low(flags))
    })
}

fn is_active_low(flags: u8) -> bool {
    flags & 3 == 3
}

/// How the machine's NMI line is wired to a local APIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NmiLine {
    /// 0 for the pin LINT0, and 1 for LINT1.
    pub pin: u8,
    /// Whether the line is active low, and not active high.
    pub is_active_low: bool,
}

/// The NMI line of the CPU with this APIC id, if the MADT lists one.
pub fn nmi_line(memory: &dyn PhysMemory, rsdp: u64, apic_id: u8) -> Option<NmiLine> {
    const LOCAL_NMI: u8 = 4;
    const LOCAL_X2_NMI: u8 = 10;
    let mut entries = madt_entries(memory, rsdp)?;
    // NMI lines are listed by a number that ACPI gives each CPU, which is not its APIC id. A number
    // with all bits set stands for every CPU.
    let number = entries.clone().find_map(|entry| match *entry {
        [LOCAL_APIC, _, number, id, ..] if id == apic_id => Some(number.into()),
        [LOCAL_X2APIC, ..] if u32_at(entry, 4) == Some(apic_id.into()) => u32_at(entry, 12),
        _ => None,
    });
    entries.find_map(|entry| {
        let (is_for_it, flags, pin) = match *entry {
            [LOCAL_NMI, _, cpu, flags, _, pin, ..] => {
                (cpu == u8::MAX || Some(cpu.into()) == number, flags, pin)
            }
            [LOCAL_X2_NMI, _, flags, _, _, _, _, _, pin, ..] => {
                ([Some(u32::MAX), number].contains(&u32_at(entry, 4)), flags, pin)
            }
            _ => return None,
        };
        is_for_it.then_some(NmiLine { pin, is_active_low: is_active_low(flags) })
    })
}
