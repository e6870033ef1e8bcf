//! Finding out from ACPI how to switch the machine off. A reader who is here for KHO can skip this.
//!
//! A PC is switched off by asking for the sleep state S5. The register to write to is given in one
//! ACPI table, the FADT, and the value that stands for S5 in another, the DSDT. Both differ from
//! machine to machine.
#![forbid(unsafe_code)]

use baton_mem::PhysMemory;

use crate::acpi::{find_table, table, u32_at, u64_at};

/// A write that switches the machine off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SoftOff {
    /// Write the two bytes of the second field to the I/O port in the first.
    Word(u16, u16),
    /// Write the byte in the second field to the I/O port in the first.
    Byte(u16, u8),
    /// Write the byte in the second field to the physical address in the first.
    Memory(u64, u8),
}

/// The writes that switch the machine off, in their order. `None` if the tables do not say.
pub fn soft_off(memory: &dyn PhysMemory, rsdp: u64) -> Option<[Option<SoftOff>; 2]> {
    const HARDWARE_REDUCED: u32 = 1 << 20;
    const IN_MEMORY: u8 = 0;
    const IN_PORTS: u8 = 1;
    let fadt = find_table(memory, rsdp, *b"FACP")?;
    // The FADT has most addresses twice, in 32 and in 64 bits. A field that is not used holds 0.
    let short = |offset| u32_at(fadt, offset).map(u64::from).filter(|value| *value != 0);
    let long = |offset| u64_at(fadt, offset).filter(|value| *value != 0);
    // A generic address has a byte for its address space, three bytes that do not matter here, and
    // then the address.
    let generic = |offset: usize, space: u8| long(offset + 4).filter(|_| fadt[offset] == space);
    let types = sleep_types(table(memory, long(140).or(short(40))?, *b"DSDT")?)?;

    // A machine with "hardware-reduced" ACPI has one sleep register of a byte. Any other has up to
    // two control registers. Each takes the sleep type, and a bit that starts the sleep.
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

/// The I/O port of ACPI's timer, which the FADT names too. It counts three times as fast as the PIT.
pub fn timer_port(memory: &dyn PhysMemory, rsdp: u64) -> Option<u16> {
    let port = u32_at(find_table(memory, rsdp, *b"FACP")?, 76)?;
    port.try_into().ok().filter(|port| *port != 0)
}

/// The values that stand for S5 in the two control registers. They are the first two numbers of the
/// package `_S5_`. The DSDT is bytecode, but firmware writes this package as constants, so a search
/// for its name is enough and no interpreter is needed.
fn sleep_types(dsdt: &[u8]) -> Option<[u8; 2]> {
    const NAME_AND_PACKAGE: &[u8] = b"_S5_\x12";
    let at = dsdt.windows(NAME_AND_PACKAGE.len()).position(|bytes| bytes == NAME_AND_PACKAGE)?;
    let package = &dsdt[at + NAME_AND_PACKAGE.len()..];
    // The package starts with its length, whose top two bits say how many more bytes the length
    // has. One byte for the number of elements follows, and then the elements.
    let mut rest = package.get(usize::from(package.first()? >> 6) + 2..)?;
    let mut number = || {
        // The numbers 0 and 1 are one byte. Any other has a prefix that gives its width.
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
