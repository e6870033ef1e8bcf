//! Reading and writing a device's registers through its file.
//!
//! The file has a *region* for each BAR, and one for configuration space.

use core::ops::Range;

use linux_raw_sys::errno::*;

use crate::format::{Bar, Device};
use crate::pci::{Bus, CONFIG_SIZE};

/// VFIO numbers the regions: the six BARs, the ROM, configuration space, and last the ranges of
/// VGA.
pub const CONFIG_REGION: u64 = 7;
/// In the device's file, each region starts at its number times this.
pub const REGION_STEP: u64 = 1 << 40;

impl Bar {
    /// How many I/O ports the BAR stands for. PCI allows 256.
    pub(crate) fn ports(&self) -> u64 {
        let is_of_ports = self.size == 0 && (1..0x1_0000).contains(&self.addr);
        if is_of_ports { u64::from(!self.writable).min(255) + 1 } else { 0 }
    }
}

/// One register, which is aligned to its size.
#[derive(Clone, Copy)]
enum Register {
    Mapped(*mut u8),
    Port(u16),
}

impl Device {
    /// The BAR that `offset` of the device's file lies in, and the offset within that BAR.
    pub(crate) fn bar_at(&self, offset: u64) -> Result<(&Bar, u64), u32> {
        Ok((self.bars.get((offset / REGION_STEP) as usize).ok_or(EINVAL)?, offset % REGION_STEP))
    }

    /// Reads configuration space or a BAR, at `offset` of the device's file.
    pub(crate) fn read(&self, bus: Bus, offset: u64, buffer: &mut [u8]) -> Result<usize, u32> {
        if let Some(start) = config_start(offset, buffer.len())? {
            for (at, byte) in (start..).zip(&mut *buffer) {
                *byte = bus.read(self, at as u8);
            }
            return Ok(buffer.len());
        }
        self.access_bar(bus, offset, buffer.len(), &mut |register, part| {
            let word: u64 = match register {
                Register::Port(port) => bus.0.read_port(port, part.len())?.into(),
                // SAFETY: the register is mapped, and aligned to its size.
                Register::Mapped(at) => unsafe {
                    match part.len() {
                        8 => at.cast::<u64>().read_volatile(),
                        4 => at.cast::<u32>().read_volatile().into(),
                        2 => at.cast::<u16>().read_volatile().into(),
                        _ => at.read_volatile().into(),
                    }
                },
            };
            buffer[part.clone()].copy_from_slice(&word.to_le_bytes()[..part.len()]);
            Some(())
        })
    }

    /// Writes to configuration space or a BAR, at `offset` of the device's file.
    pub(crate) fn write(&mut self, bus: Bus, offset: u64, bytes: &[u8]) -> Result<usize, u32> {
        if let Some(start) = config_start(offset, bytes.len())? {
            for (at, byte) in (start..).zip(bytes) {
                bus.write(self, at as u8, *byte)?;
            }
            return Ok(bytes.len());
        }
        self.access_bar(bus, offset, bytes.len(), &mut |register, part| {
            let size = part.len();
            let word = bytes[part].iter().rfold(0, |word: u64, byte| word << 8 | u64::from(*byte));
            match register {
                Register::Port(port) => bus.0.write_port(port, size, word as u32)?,
                // SAFETY: the register is mapped and aligned, and the IOMMU confines the device.
                Register::Mapped(at) => unsafe {
                    match size {
                        8 => at.cast::<u64>().write_volatile(word),
                        4 => at.cast::<u32>().write_volatile(word as u32),
                        2 => at.cast::<u16>().write_volatile(word as u16),
                        _ => at.write_volatile(word as u8),
                    }
                },
            }
            Some(())
        })
    }

    /// Cuts an access to a BAR into aligned pieces, each as large as it can be, since registers react
    /// to the size of an access. `access` gets each piece's register and its range within the whole.
    /// The result is how many of the `len` bytes lay inside the BAR.
    fn access_bar(
        &self,
        bus: Bus,
        offset: u64,
        len: usize,
        access: &mut dyn FnMut(Register, Range<usize>) -> Option<()>,
    ) -> Result<usize, u32> {
        let (bar, start) = self.bar_at(offset)?;
        let room =
            (bar.size + bar.ports()).checked_sub(start).filter(|room| *room > 0).ok_or(EINVAL)?;
        let (addr, len, mut done) = (bar.addr + start, len.min(room as usize), 0);
        let mapped =
            (bar.size > 0).then(|| bus.0.map(addr, len.max(1) as u64).ok_or(ENOMEM)).transpose()?;
        while done < len {
            let (register, sizes): (Register, &[usize]) = match mapped {
                Some(first) => (Register::Mapped(first.wrapping_add(done)), &[8, 4, 2]),
                None => (Register::Port((addr + done as u64) as u16), &[4, 2]),
            };
            let fits =
                |size: &usize| (start as usize + done).is_multiple_of(*size) && done + size <= len;
            let size = sizes.iter().copied().find(fits).unwrap_or(1);
            access(register, done..done + size).ok_or(EIO)?;
            done += size;
        }
        Ok(len)
    }
}

/// Where an access at `offset` of the file starts in configuration space, or `None` if it is to
/// another region.
fn config_start(offset: u64, len: usize) -> Result<Option<usize>, u32> {
    match offset.checked_sub(CONFIG_REGION * REGION_STEP) {
        Some(start) if start + len as u64 <= CONFIG_SIZE => Ok(Some(start as usize)),
        Some(..REGION_STEP) => Err(EFAULT),
        _ => Ok(None),
    }
}
