//! A read-only view of PCI configuration space, for the link's driver.
//!
//! A driver learns the size of a base address register (BAR) by filling it with ones and reading it
//! back. That unmaps the BAR for a moment, and meanwhile QEMU loses the writes of other CPUs to
//! other devices. Programs may be driving such devices, so the link's driver only gets to think
//! that it writes.

use virtio_drivers::transport::pci::bus::{ConfigurationAccess, DeviceFunction};

use crate::additions::pci::Register;

const BARS: core::ops::Range<u8> = 0x10..0x28;
const BAR_FLAGS: u32 = 0xf;
const IS_64_BIT: u32 = 0b100;
/// The largest size that is reported for a BAR. A virtio console's registers take a quarter of it.
const LARGEST_BAR: u32 = 64 << 10;

pub fn register(function: DeviceFunction, offset: u8) -> Register {
    Register { function: function.device << 3 | function.function, offset }
}

/// Configuration space in which no write reaches a device. When the driver measures a BAR, it is
/// told the largest size that the alignment of the BAR's address allows, up to `LARGEST_BAR`.
#[derive(Clone, Copy, Default)]
pub struct ReadOnly {
    /// The BAR that the driver has just filled with ones, to read its size.
    measured: Option<u8>,
}

impl ConfigurationAccess for ReadOnly {
    fn read_word(&self, function: DeviceFunction, offset: u8) -> u32 {
        let read = |offset: u8| register(function, offset).read();
        let word = read(offset);
        if self.measured != Some(offset) {
            return word;
        }
        let is_upper_half = offset > BARS.start && read(offset - 4) & 0b111 == IS_64_BIT;
        match word {
            _ if is_upper_half => u32::MAX,
            0 => 0,
            _ => {
                let alignment = ((word & !BAR_FLAGS) | LARGEST_BAR).trailing_zeros();
                u32::MAX << alignment | word & BAR_FLAGS
            }
        }
    }

    fn write_word(&mut self, _: DeviceFunction, offset: u8, data: u32) {
        self.measured = (BARS.contains(&offset) && data == u32::MAX).then_some(offset);
    }

    unsafe fn unsafe_clone(&self) -> Self {
        *self
    }
}
