//! The devices on PCI bus 0, and their configuration space as a program sees it.
//!
//! Configuration space says where a device's registers lie and how it interrupts, so a program that
//! could write all of it could disturb the rest of the machine. Most writes are therefore ignored,
//! refused, or made to a copy. PCI calls each device that has a configuration space of its own a
//! *function*.

use alloc::vec::Vec;
use core::fmt;
use core::str::FromStr;

use linux_raw_sys::errno::EPERM;
use virtio_drivers::transport::DeviceType;
use virtio_drivers::transport::pci::bus::{
    BarInfo, Command, ConfigurationAccess, DeviceFunction, HeaderType, PciRoot,
};
use virtio_drivers::transport::pci::virtio_device_type;

use crate::format::{Bar, Device};
use crate::platform::Platform;

pub const CONFIG_SIZE: u64 = 256;
const COMMAND: u8 = 0x04;
const FIRST_BAR: u8 = 0x10;
const HEADER_SIZE: u8 = 0x40;
const BRIDGES: u8 = 0x06;

/// A kind of device, written as `VENDOR:DEVICE` in hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id {
    vendor: u16,
    device: u16,
}

impl FromStr for Id {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let hex = |text: &str| u16::from_str_radix(text.trim_start_matches("0x"), 16).ok();
        let id = text.split_once(':').and_then(|(vendor, device)| hex(vendor).zip(hex(device)));
        let (vendor, device) = id.ok_or("expected VENDOR:DEVICE, such as 1af4:1041")?;
        Ok(Self { vendor, device })
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04x}:{:04x}", self.vendor, self.device)
    }
}

#[derive(Clone, Copy)]
pub struct Bus(pub &'static dyn Platform);

fn number_of(function: DeviceFunction) -> u8 {
    function.device << 3 | function.function
}

impl ConfigurationAccess for Bus {
    fn read_word(&self, function: DeviceFunction, register: u8) -> u32 {
        self.0.read_config(number_of(function), register)
    }

    fn write_word(&mut self, function: DeviceFunction, register: u8, value: u32) {
        self.0.write_config(number_of(function), register, value);
    }

    unsafe fn unsafe_clone(&self) -> Self {
        *self
    }
}

impl Bus {
    /// Each function that a program could have, in the order of the bus. That leaves out bridges,
    /// and virtio consoles because the kernel may be using one itself.
    pub fn functions(self) -> Vec<u8> {
        let all = PciRoot::new(self).enumerate_bus(0);
        let suitable = all.filter(|(_, info)| {
            info.header_type == HeaderType::Standard
                && info.class != BRIDGES
                && virtio_device_type(info) != Some(DeviceType::Console)
        });
        suitable.map(|(function, _)| number_of(function)).collect()
    }

    pub fn id(self, function: u8) -> Id {
        let word = self.0.read_config(function, 0);
        Id { vendor: word as u16, device: (word >> 16) as u16 }
    }

    /// Takes from `function` the right to do DMA, and to raise its interrupt line.
    pub fn disable_dma(self, function: u8) {
        let command = Command::from_bits_retain(self.0.read_config(function, COMMAND) as u16);
        let command = (command - Command::BUS_MASTER) | Command::INTERRUPT_DISABLE;
        self.0.write_config(function, COMMAND, command.bits().into());
    }

    /// Finds the address and the size of each BAR. That moves the BARs for a moment, so call
    /// [`Self::disable_dma`] first.
    pub fn bars(self, function: u8) -> [Bar; 6] {
        let address = DeviceFunction { bus: 0, device: function >> 3, function: function & 7 };
        let mut bars = [Bar::default(); 6];
        for (index, info) in PciRoot::new(self).bars(address).into_iter().flatten().enumerate() {
            if let Some(ref info @ BarInfo::Memory { address: addr @ 1.., size: size @ 1.., .. }) =
                info
            {
                let (shown, writable) =
                    (|at| self.0.read_config(function, FIRST_BAR + 4 * at as u8), !(size - 1));
                bars[index] =
                    Bar { addr, size, shown: shown(index), writable: writable as u32 & !0xf };
                if let Some(upper) = bars.get_mut(index + 1).filter(|_| info.takes_two_entries()) {
                    (upper.shown, upper.writable) = (shown(index + 1), (writable >> 32) as u32);
                }
            } else if let Some(BarInfo::IO { address: port @ 1..0x1_0000, size: size @ 1.. }) = info
            {
                // Some devices decode only 16 bits, which makes the upper half of the size wrong.
                let writable = !((1 << size.trailing_zeros()) - 1);
                bars[index] = Bar { addr: port.into(), size: 0, shown: port | 1, writable };
            }
        }
        bars
    }

    /// Reads the byte at `offset` of configuration space for a program.
    pub fn read(self, device: &Device, offset: u8) -> u8 {
        let word = match device.bars.get(bar_index(offset)) {
            Some(bar) => bar.shown,
            None => self.0.read_config(device.number_on_bus(), offset & !3),
        };
        word.to_le_bytes()[usize::from(offset % 4)]
    }

    /// Writes the byte at `offset` of configuration space for a program. The program can turn on
    /// ports, memory and DMA, and can measure a BAR but not move it. Other writes to the header are
    /// ignored, and those behind it are refused, since they could set up interrupt messages.
    pub fn write(self, device: &mut Device, offset: u8, byte: u8) -> Result<(), u32> {
        let (function, shift) = (device.number_on_bus(), 8 * (offset % 4));
        let (value, mask) = (u32::from(byte) << shift, 0xff_u32 << shift);
        let merged = |old: u32, writable: u32| old & !(mask & writable) | value & writable;
        if let Some(bar) = device.bars.get_mut(bar_index(offset)) {
            bar.shown = merged(bar.shown, bar.writable);
        } else if offset & !3 == COMMAND {
            // The upper half is the status, where writing a bit that is set would clear it.
            let old = self.0.read_config(function, COMMAND) & 0xffff;
            let writable =
                (Command::IO_SPACE | Command::MEMORY_SPACE | Command::BUS_MASTER).bits().into();
            self.0.write_config(function, COMMAND, merged(old, writable));
        } else if offset >= HEADER_SIZE {
            return Err(EPERM);
        }
        Ok(())
    }
}

/// The index of the BAR that has the byte at `offset`. It is 6 or more if the byte is in no BAR.
fn bar_index(offset: u8) -> usize {
    usize::from(offset.wrapping_sub(FIRST_BAR) / 4)
}
