//! Finding ACPI's tables, and reading the NUMA nodes from them.
//!
//! Scratch has a region on each NUMA node, so a kernel has to know the nodes before it has a page
//! allocator. The firmware lists them in a table called the SRAT. All of ACPI's tables are found
//! from one root pointer, the RSDP, and each starts with a four-letter signature and a length.
//!
//! The `acpi` crate (6.1.1) is not used, because it reads the length byte of an SRAT entry as two
//! bytes and so misreads the table.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use baton_mem::{Node, PhysMemory, Span};

#[cfg(not(feature = "core-only"))]
pub use crate::extras::madt::*;

/// The offset of a table's revision.
const REVISION: usize = 8;
/// The size of the header that every table has.
const TABLE_HEADER: usize = 36;
/// The offset of the first entry in the SRAT.
const SRAT_HEADER: usize = 48;
const MAX_TABLE_SIZE: u64 = 1 << 20;

const MAX_AFFINITIES: usize = 64;
/// The start and the length of the areas in which a BIOS may put the root pointer: its ROM, and the
/// top of conventional memory, where the extended BIOS data area lies.
const BIOS_AREAS: [(u64, u64); 2] = [(0xe_0000, 0x2_0000), (0x8_0000, 0x2_0000)];

/// Searches for the root pointer in the areas where a BIOS puts it, and returns its address.
pub fn find_rsdp(memory: &dyn PhysMemory) -> Option<u64> {
    let mut places = BIOS_AREAS.iter().flat_map(|(start, len)| (*start..start + len).step_by(16));
    places.find(|addr| memory.bytes(*addr, 20).is_some_and(is_rsdp))
}

fn is_rsdp(bytes: &[u8]) -> bool {
    bytes.starts_with(b"RSD PTR ") && sums_to_zero(bytes)
}

/// ACPI's checksum: all bytes of a structure add up to zero.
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

/// Finds the table with this `signature`, starting from the root pointer at `rsdp`. A table whose
/// checksum is wrong is not found.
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

/// Lists each range of memory with its NUMA node. A node with CPUs also gets an empty range, so
/// that it is listed even if it has no memory. Without an SRAT, the list is empty. The result is
/// `None` if the SRAT is malformed, or if the list would have more than 64 entries.
pub fn affinities(memory: &dyn PhysMemory, rsdp: u64) -> Option<Vec<(Span, Node)>> {
    find_table(memory, rsdp, *b"SRAT").map_or(Some(Vec::new()), parse_srat)
}

fn parse_srat(srat: &[u8]) -> Option<Vec<(Span, Node)>> {
    let no_memory = Span::ALL.split_at(0).0;
    let mut rest = srat.get(SRAT_HEADER..)?;
    let mut found = Vec::new();
    // ACPI calls a node a proximity domain. Up to revision 1, only the lowest byte of that number
    // counts in entries of the kinds 0 and 1.
    let domain_mask = if srat[REVISION] <= 1 { 0xff } else { u32::MAX };
    while let [kind, len @ 2..=255, ..] = *rest {
        let entry = rest.split_off(..usize::from(len))?;
        let word = |offset: usize| u32_at(entry, offset);
        let long = |offset: usize| u64_at(entry, offset);
        // Kind 0 describes a CPU, kind 1 a range of memory, and kind 2 a CPU with an x2APIC.
        let (flags, affinity) = match kind {
            0 => (word(4)?, (no_memory, (word(8)? & !0xff | u32::from(entry[2])) & domain_mask)),
            1 => (word(28)?, (Span::covering(long(8)?, long(16)?)?, word(2)? & domain_mask)),
            2 => (word(12)?, (no_memory, word(4)?)),
            _ => continue,
        };
        // The lowest flag says that the entry is enabled.
        if flags & 1 != 0 && !found.contains(&affinity) {
            if found.len() == MAX_AFFINITIES {
                return None;
            }
            found.push(affinity);
        }
    }
    Some(found)
}
