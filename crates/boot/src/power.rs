//! How ACPI says that the machine is switched off.
#![forbid(unsafe_code)]

use baton_mem::PhysMemory;

use crate::acpi::{find_table, table, u32_at, u64_at};

/// A write that switches the machine off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SoftOff {
    /// Two bytes to a port.
    Word(u16, u16),
    /// One byte to a port.
    Byte(u16, u8),
    /// One byte to a physical address.
    Memory(u64, u8),
}

/// The writes to make, in order.
pub fn soft_off(memory: &dyn PhysMemory, rsdp: u64) -> Option<[Option<SoftOff>; 2]> {
    const HARDWARE_REDUCED: u32 = 1 << 20;
    const IN_MEMORY: u8 = 0;
    const IN_PORTS: u8 = 1;
    let fadt = find_table(memory, rsdp, *b"FACP")?;
    // The FADT has most addresses twice, in 32 and in 64 bits. A field that is not used holds 0.
    let short = |offset| u32_at(fadt, offset).map(u64::from).filter(|value| *value != 0);
    let long = |offset| u64_at(fadt, offset).filter(|value| *value != 0);
    // A generic address is its space, three bytes of no concern here, and the address.
    let generic = |offset: usize, space: u8| long(offset + 4).filter(|_| fadt[offset] == space);
    let types = sleep_types(table(memory, long(140).or(short(40))?, *b"DSDT")?)?;

    if u32_at(fadt, 112).unwrap_or(0) & HARDWARE_REDUCED != 0 {
        let value = types[0] << 2 | 1 << 5;
        let port = generic(244, IN_PORTS).map(|port| SoftOff::Byte(port as u16, value));
        return Some([port, generic(244, IN_MEMORY).map(|addr| SoftOff::Memory(addr, value))]);
    }
    Some([(172, 64, types[0]), (184, 68, types[1])].map(|(new, old, sleep_type)| {
        let port = generic(new, IN_PORTS).or(short(old))?;
        Some(SoftOff::Word(port as u16, u16::from(sleep_type) << 10 | 1 << 13))
    }))
}

/// The first two numbers of the package `_S5_`. Firmware writes it as constants, so a search does
/// for an interpreter.
fn sleep_types(dsdt: &[u8]) -> Option<[u8; 2]> {
    const NAME_AND_PACKAGE: &[u8] = b"_S5_\x12";
    let at = dsdt.windows(NAME_AND_PACKAGE.len()).position(|bytes| bytes == NAME_AND_PACKAGE)?;
    let package = &dsdt[at + NAME_AND_PACKAGE.len()..];
    // The top bits of a length say how many more bytes it has. The number of elements follows.
    let mut rest = package.get(usize::from(package.first()? >> 6) + 2..)?;
    let mut number = || {
        let (value, len) = match *rest {
            [value @ (0 | 1), ..] => (value, 1),
            [prefix @ 0x0a..=0x0c, value, ..] => (value, 1 + (1 << (prefix - 0x0a))),
            _ => return None,
        };
        rest = rest.get(len..)?;
        Some(value & 7)
    };
    let first = number()?;
    Some([first, number().unwrap_or(first)])
}
