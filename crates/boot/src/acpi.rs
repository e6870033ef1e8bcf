//! Just enough ACPI to learn the NUMA nodes from the SRAT, and the CPUs and where an
//! interrupt arrives from the MADT.
//!
//! The `acpi` crate (6.1.1) takes the length byte of an SRAT entry for two bytes, and so misreads
//! the table.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use baton_mem::{Node, PhysMemory, Span};
use zerocopy::FromBytes;
use zerocopy::little_endian::{U32, U64};

const REVISION: usize = 8;
const TABLE_HEADER: usize = 36;
const SRAT_HEADER: usize = 48;
const MADT_HEADER: usize = 44;
const MAX_TABLE_SIZE: u64 = 1 << 20;

/// Kinds of entry in the MADT.
const LOCAL_APIC: u8 = 0;
const IO_APIC: u8 = 1;
const OVERRIDE: u8 = 2;
const LOCAL_X2APIC: u8 = 9;

const MAX_AFFINITIES: usize = 64;
/// The BIOS ROM, and the top of conventional memory where the extended BIOS data area lies.
const BIOS_AREAS: [(u64, u64); 2] = [(0xe_0000, 0x2_0000), (0x8_0000, 0x2_0000)];

/// Searches the BIOS areas for the root pointer.
pub fn find_rsdp(memory: &dyn PhysMemory) -> Option<u64> {
    let mut places = BIOS_AREAS.iter().flat_map(|(start, len)| (*start..start + len).step_by(16));
    places.find(|addr| memory.bytes(*addr, 20).is_some_and(is_rsdp))
}

fn is_rsdp(bytes: &[u8]) -> bool {
    bytes.starts_with(b"RSD PTR ") && sums_to_zero(bytes)
}

fn sums_to_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte)) == 0
}

pub(crate) fn field<T: FromBytes>(bytes: &[u8], offset: usize) -> Option<T> {
    Some(T::read_from_prefix(bytes.get(offset..)?).ok()?.0)
}

pub(crate) fn table(memory: &dyn PhysMemory, addr: u64, signature: [u8; 4]) -> Option<&[u8]> {
    let header = memory
        .bytes(addr, TABLE_HEADER as u64)
        .filter(|header| field(header, 0) == Some(signature))?;
    let len = u64::from(field::<U32>(header, 4)?.get());
    memory.bytes(addr, len).filter(|table| len <= MAX_TABLE_SIZE && sums_to_zero(table))
}

/// The table with this `signature`, if its checksum holds.
pub fn find_table(memory: &dyn PhysMemory, rsdp: u64, signature: [u8; 4]) -> Option<&[u8]> {
    let root = memory.bytes(rsdp, 20).filter(|bytes| is_rsdp(bytes))?;
    let xsdt = memory.read::<U64>(rsdp + 24).filter(|addr| root[15] >= 2 && *addr != 0);
    let (list, width) = match xsdt.and_then(|addr| table(memory, addr.get(), *b"XSDT")) {
        Some(xsdt) => (xsdt, 8),
        None => (table(memory, field::<U32>(root, 16)?.get().into(), *b"RSDT")?, 4),
    };
    let address =
        |bytes: &[u8]| bytes.iter().rev().fold(0, |addr, byte| addr << 8 | u64::from(*byte));
    list.get(TABLE_HEADER..)?
        .chunks_exact(width)
        .find_map(|entry| table(memory, address(entry), signature))
}

/// Each range of memory with its node, and an empty range for each node with CPUs. Without an
/// SRAT there are none. `None` means that it is malformed, or has more than 64 of them.
pub fn affinities(memory: &dyn PhysMemory, rsdp: u64) -> Option<Vec<(Span, Node)>> {
    find_table(memory, rsdp, *b"SRAT").map_or(Some(Vec::new()), parse_srat)
}

fn parse_srat(srat: &[u8]) -> Option<Vec<(Span, Node)>> {
    let no_memory = Span::ALL.split_at(0).0;
    let mut rest = srat.get(SRAT_HEADER..)?;
    let mut found = Vec::new();
    // Up to revision 1, the upper bytes of these two kinds of domain are reserved.
    let domain_mask = if srat[REVISION] <= 1 { 0xff } else { u32::MAX };
    while let [kind, len @ 2..=255, ..] = *rest {
        let entry = rest.split_off(..usize::from(len))?;
        let word = |offset: usize| field::<U32>(entry, offset).map(U32::get);
        let long = |offset: usize| field::<U64>(entry, offset).map(U64::get);
        let (flags, affinity) = match kind {
            0 => (word(4)?, (no_memory, (word(8)? & !0xff | u32::from(entry[2])) & domain_mask)),
            1 => (word(28)?, (Span::covering(long(8)?, long(16)?)?, word(2)? & domain_mask)),
            2 => (word(12)?, (no_memory, word(4)?)),
            _ => continue,
        };
        if flags & 1 != 0 && !found.contains(&affinity) {
            if found.len() == MAX_AFFINITIES {
                return None;
            }
            found.push(affinity);
        }
    }
    Some(found)
}

fn madt_entries(memory: &dyn PhysMemory, rsdp: u64) -> Option<impl Iterator<Item = &[u8]> + Clone> {
    let mut rest = find_table(memory, rsdp, *b"APIC")?.get(MADT_HEADER..)?;
    Some(core::iter::from_fn(move || match *rest {
        [_, len @ 4..=255, ..] => rest.split_off(..usize::from(len)),
        _ => None,
    }))
}

/// The APIC id of each CPU that is there, as far as it is below 255.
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

/// The address of the I/O APIC at which the ISA interrupt `irq` arrives, and the pin.
pub fn io_apic_pin(memory: &dyn PhysMemory, rsdp: u64, irq: u8) -> Option<(u32, u8)> {
    let entries = madt_entries(memory, rsdp)?;
    let word = |entry: &[u8], offset: usize| field::<U32>(entry, offset).map(U32::get);
    let moved = entries.clone().find(|entry| entry[0] == OVERRIDE && entry[3] == irq);
    let line = moved.map_or(Some(irq.into()), |entry| word(entry, 4))?;
    let pin_of =
        |entry: &[u8]| Some((word(entry, 4)?, line.checked_sub(word(entry, 8)?)?.try_into().ok()?));
    entries.filter(|entry| entry[0] == IO_APIC).filter_map(pin_of).min_by_key(|(_, pin)| *pin)
}

/// Whether an override says that the ISA interrupt `irq` is active low. Otherwise it is active high.
pub fn is_irq_active_low(memory: &dyn PhysMemory, rsdp: u64, irq: u8) -> bool {
    madt_entries(memory, rsdp).into_iter().flatten().any(|entry| {
        matches!(*entry, [OVERRIDE, _, _, source, _, _, _, _, flags, ..]
            if source == irq && is_active_low(flags))
    })
}

fn is_active_low(flags: u8) -> bool {
    flags & 3 == 3
}

/// How the board's NMI line is wired to a local APIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NmiLine {
    /// 0 for the pin LINT0, and 1 for LINT1.
    pub pin: u8,
    /// Otherwise it is active high.
    pub is_active_low: bool,
}

/// The NMI line of the CPU with this APIC id, if the MADT lists one.
pub fn nmi_line(memory: &dyn PhysMemory, rsdp: u64, apic_id: u8) -> Option<NmiLine> {
    const LOCAL_NMI: u8 = 4;
    const LOCAL_X2_NMI: u8 = 10;
    let mut entries = madt_entries(memory, rsdp)?;
    let word = |entry: &[u8], offset: usize| field::<U32>(entry, offset).map(U32::get);
    // The lines are listed by a number that ACPI gives each CPU. All ones stands for every CPU.
    let number = entries.clone().find_map(|entry| match *entry {
        [LOCAL_APIC, _, number, id, ..] if id == apic_id => Some(number.into()),
        [LOCAL_X2APIC, ..] if word(entry, 4) == Some(apic_id.into()) => word(entry, 12),
        _ => None,
    });
    entries.find_map(|entry| {
        let (is_for_it, flags, pin) = match *entry {
            [LOCAL_NMI, _, cpu, flags, _, pin, ..] => {
                (cpu == u8::MAX || Some(cpu.into()) == number, flags, pin)
            }
            [LOCAL_X2_NMI, _, flags, _, _, _, _, _, pin, ..] => {
                ([Some(u32::MAX), number].contains(&word(entry, 4)), flags, pin)
            }
            _ => return None,
        };
        is_for_it.then_some(NmiLine { pin, is_active_low: is_active_low(flags) })
    })
}
