//! Just enough ACPI to learn the NUMA nodes from the SRAT, and the CPUs and where an
//! interrupt arrives from the MADT.
//!
//! The `acpi` crate (6.1.1) takes the length byte of an SRAT entry for two bytes, and so misreads
//! the table.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use baton_mem::{Node, PhysMemory, Span};

#[cfg(feature = "extras")]
pub use crate::extras::madt::*;

const REVISION: usize = 8;
const TABLE_HEADER: usize = 36;
const SRAT_HEADER: usize = 48;
const MAX_TABLE_SIZE: u64 = 1 << 20;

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

/// The `u32` at `offset` in a table, unless the table is too short.
pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// The `u64` at `offset` in a table, unless the table is too short.
pub(crate) fn u64_at(bytes: &[u8], offset: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// Reads a number whose width depends on the firmware, from all of `bytes`.
pub(crate) fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// The table at `addr`, if it has this `signature` and its checksum holds.
pub(crate) fn table(memory: &dyn PhysMemory, addr: u64, signature: [u8; 4]) -> Option<&[u8]> {
    let header = memory.bytes(addr, TABLE_HEADER as u64)?;
    let len = u32_at(header, 4).filter(|_| header.first_chunk() == Some(&signature))?.into();
    memory.bytes(addr, len).filter(|table| len <= MAX_TABLE_SIZE && sums_to_zero(table))
}

/// The table with this `signature`, if its checksum holds.
pub fn find_table(memory: &dyn PhysMemory, rsdp: u64, signature: [u8; 4]) -> Option<&[u8]> {
    let root = memory.bytes(rsdp, 20).filter(|bytes| is_rsdp(bytes))?;
    // The root pointer leads to a list of all tables. From revision 2 on that may be the XSDT, with
    // addresses of 8 bytes. Otherwise it is the RSDT, with addresses of 4.
    let xsdt = memory.read(rsdp + 24).map(u64::from_le).filter(|addr| root[15] >= 2 && *addr != 0);
    let (list, width) = match xsdt.and_then(|addr| table(memory, addr, *b"XSDT")) {
        Some(xsdt) => (xsdt, 8),
        None => (table(memory, u32_at(root, 16)?.into(), *b"RSDT")?, 4),
    };
    let mut addresses = list.get(TABLE_HEADER..)?.chunks_exact(width).map(little_endian);
    addresses.find_map(|addr| table(memory, addr, signature))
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
        let word = |offset: usize| u32_at(entry, offset);
        let long = |offset: usize| u64_at(entry, offset);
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
