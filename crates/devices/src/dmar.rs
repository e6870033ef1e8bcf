//! Reading ACPI's table DMAR, which says which IOMMU a device is behind.
//!
//! That a machine has an IOMMU does not mean that each device's DMA goes through it. Each unit lists
//! the devices in its *scope*, or says that it has all. The table also lists memory that the firmware
//! has some device use on its own, such as a USB controller that poses as a keyboard.
#![forbid(unsafe_code)]

use alloc::vec::Vec;
use core::iter;

const HEADER_SIZE: usize = 48;
const UNIT: u16 = 0;
const RESERVED_REGION: u16 = 1;

#[derive(Default)]
pub struct Dmar {
    pub units: Vec<Unit>,
    /// The functions on bus 0 that have a reserved region.
    pub used_by_firmware: Vec<u8>,
}

pub struct Unit {
    /// The address of its registers.
    pub addr: u64,
    has_all: bool,
    /// The functions on bus 0 that it lists.
    scope: Vec<u8>,
}

impl Unit {
    /// Whether the DMA of this function on bus 0 goes through the unit, given that there is no other.
    pub fn translates(&self, function: u8) -> bool {
        self.has_all || self.scope.contains(&function)
    }
}

impl Dmar {
    /// Reads the entries of `table` up to the first that is malformed.
    pub fn parse(table: &[u8]) -> Self {
        let (mut rest, mut dmar) = (table.get(HEADER_SIZE..).unwrap_or(&[]), Self::default());
        while let [kind_low, kind_high, len_low, len_high, ..] = *rest
            && let len @ 4.. = u16::from_le_bytes([len_low, len_high])
            && let Some(entry) = rest.split_off(..usize::from(len))
        {
            // Bus 0 of any other PCI segment is not the one that Baton looks at.
            let is_ours = entry.get(6..8) == Some(&[0, 0]);
            let scope_at =
                |start: usize| endpoints(entry.get(start..).filter(|_| is_ours).unwrap_or(&[]));
            match (
                u16::from_le_bytes([kind_low, kind_high]),
                entry.get(8..).and_then(<[u8]>::first_chunk),
            ) {
                (UNIT, Some(addr)) => dmar.units.push(Unit {
                    addr: u64::from_le_bytes(*addr),
                    has_all: is_ours && entry[4] & 1 != 0,
                    scope: scope_at(16).collect(),
                }),
                (RESERVED_REGION, _) => dmar.used_by_firmware.extend(scope_at(24)),
                _ => {}
            }
        }
        dmar
    }
}

/// The functions on bus 0 in a list of scopes. A longer path leads through a bridge.
fn endpoints(mut scopes: &[u8]) -> impl Iterator<Item = u8> {
    const ENDPOINT: u8 = 1;
    let scopes = iter::from_fn(move || {
        scopes.split_off(..usize::from(*scopes.get(1).filter(|len| **len >= 6)?))
    });
    scopes.filter_map(|scope| match *scope {
        [ENDPOINT, _, _, _, _, 0, slot @ ..32, function @ ..8] => Some(slot << 3 | function),
        _ => None,
    })
}
