//! Driving the IOMMU, an Intel VT-d unit, through its registers.
//!
//! Devices keep running during a hop, so a successor must not reset the unit. It finds the unit
//! through ACPI, and leaves it alone if it already translates by the right table.

use baton_mem::{PAGE_SIZE, progress};

use crate::dmar::Dmar;
use crate::platform::Platform;

const VERSION: usize = 0x00;
const CAPABILITIES: usize = 0x08;
const MORE_CAPABILITIES: usize = 0x10;
const COMMAND: usize = 0x18;
const STATUS: usize = 0x1c;
const ROOT: usize = 0x20;
const CONTEXT_COMMAND: usize = 0x28;
const FAULT_STATUS: usize = 0x34;

/// These three bits have the same place in the command and in the status register.
const TRANSLATING: u32 = 1 << 31;
const ROOT_IS_SET: u32 = 1 << 30;
const REMAPPING_INTERRUPTS: u32 = 1 << 25;
/// The top bit of a register. In a command to invalidate, it stays set until that is done. In the
/// record of a fault, it stays set until the kernel clears it.
const BUSY: u64 = 1 << 63;
/// How often a register is read before the unit counts as not answering.
const MAX_POLLS: u32 = 10_000_000;

/// Why programs can have no devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NoIommu {
    /// ACPI lists no IOMMU.
    #[error(
        "the machine has no Intel IOMMU to confine them; QEMU adds one with -machine q35 -device intel-iommu"
    )]
    Absent,
    /// The IOMMU is of a kind that this crate does not drive.
    #[error("the IOMMU cannot be used: {0}")]
    Unsuitable(&'static str),
}

#[derive(Clone, Copy)]
pub struct Iommu {
    platform: &'static dyn Platform,
    registers: *mut u8,
    capabilities: u64,
    more_capabilities: u64,
}

/// The `count` bits of `word` from bit `first` on.
fn field(word: u64, first: u32, count: u32) -> usize {
    (word >> first) as usize % (1 << count)
}

impl Iommu {
    pub fn find(platform: &'static dyn Platform) -> Result<Self, NoIommu> {
        let iommu = match &Dmar::parse(&platform.dmar().ok_or(NoIommu::Absent)?).units[..] {
            [] => return Err(NoIommu::Absent),
            [unit] => {
                Self::at(platform, unit.addr).ok_or(NoIommu::Unsuitable("it cannot be mapped"))?
            }
            _ => return Err(NoIommu::Unsuitable("it has several units")),
        };
        Err(NoIommu::Unsuitable(if field(iommu.read::<u32>(VERSION).into(), 4, 4) >= 6 {
            "from version 6 on, its caches cannot be invalidated through registers"
        } else if field(iommu.capabilities, 9, 2) == 0 {
            "it has no tables of three or four levels"
        } else if field(iommu.capabilities, 4, 1) == 1 {
            "its write buffers need flushing"
        } else if field(iommu.more_capabilities, 6, 1) == 0 {
            "it cannot let other devices pass"
        } else {
            return Ok(iommu);
        }))
    }

    /// The unit whose registers are at `addr`, whether or not it is suitable.
    pub fn at(platform: &'static dyn Platform, addr: u64) -> Option<Self> {
        // The unit gives the offsets of its last registers as ten bits, in units of 16 bytes. Up to
        // 256 records of faults follow such an offset.
        const SIZE: u64 = 6 * PAGE_SIZE;
        let registers =
            platform.map(Some(addr).filter(|it| it.is_multiple_of(PAGE_SIZE))?, SIZE)?;
        let mut iommu = Self { platform, registers, capabilities: 0, more_capabilities: 0 };
        iommu.capabilities = iommu.read(CAPABILITIES);
        iommu.more_capabilities = iommu.read(MORE_CAPABILITIES);
        Some(iommu)
    }

    /// How many levels the page tables get: four if the unit can do that, and otherwise three. The
    /// devices that pass untranslated get the same width of addresses, and those need the widest.
    pub fn levels(self) -> u32 {
        if field(self.capabilities, 10, 1) == 1 { 4 } else { 3 }
    }

    pub fn stop_interrupt_remapping(self) -> Option<()> {
        /// The bits of the status that a command has to repeat to leave all as it is.
        const LASTING: u32 = 0x9680_0000;
        let status: u32 = self.read(STATUS);
        if status & REMAPPING_INTERRUPTS != 0 {
            self.write(COMMAND, status & LASTING & !REMAPPING_INTERRUPTS);
        }
        self.wait(|| self.read::<u32>(STATUS) & REMAPPING_INTERRUPTS == 0)
    }

    /// The end of the addresses that the unit can translate.
    pub fn iova_end(self) -> u64 {
        1u64.checked_shl(field(self.capabilities, 16, 6) as u32 + 1).unwrap_or(u64::MAX)
    }

    pub fn is_on(self) -> bool {
        self.read::<u32>(STATUS) & TRANSLATING != 0
    }

    /// Makes the unit translate by the root table at `root`. If it does so already, nothing is
    /// touched.
    pub fn turn_on(self, root: u64) -> Option<()> {
        if self.is_on() && self.read::<u64>(ROOT) == root {
            return Some(());
        }
        // Turning the unit off also ends its queue of invalidations, which Linux leaves on.
        self.turn_off()?;
        self.write(ROOT, root);
        self.write(COMMAND, ROOT_IS_SET);
        self.wait(|| self.read::<u32>(STATUS) & ROOT_IS_SET != 0)?;
        self.invalidate()?;
        self.write(COMMAND, TRANSLATING);
        self.wait(|| self.is_on())
    }

    pub fn turn_off(self) -> Option<()> {
        self.write(COMMAND, 0u32);
        self.wait(|| !self.is_on())
    }

    /// Makes the unit drop all that it has cached, and finish each access that is under way.
    pub fn invalidate(self) -> Option<()> {
        const ALL_CONTEXTS: u64 = 1 << 61;
        const ALL_PAGES_AND_DRAIN: u64 = 1 << 60 | 3 << 48;
        if field(self.more_capabilities, 0, 1) == 0 {
            // This unit reads its tables from memory, and does not see what the CPU's caches hold.
            self.platform.write_back_caches();
        }
        let page_command = 16 * field(self.more_capabilities, 8, 10) + 8;
        for (register, command) in
            [(CONTEXT_COMMAND, ALL_CONTEXTS), (page_command, ALL_PAGES_AND_DRAIN)]
        {
            self.write(register, BUSY | command);
            self.wait(|| self.read::<u64>(register) & BUSY == 0)?;
        }
        Some(())
    }

    /// Calls `visit` for each access that the unit has refused and recorded, and clears the record.
    /// `visit` gets the device's PCI address, and the address of the page.
    pub fn take_faults(self, mut visit: impl FnMut(u16, u64)) {
        const OVERFLOWED: u32 = 1;
        if self.read::<u32>(FAULT_STATUS) == 0 {
            return;
        }
        let first = 16 * field(self.capabilities, 24, 10);
        for record in (0..=field(self.capabilities, 40, 8)).map(|index| first + 16 * index) {
            let high: u64 = self.read(record + 8);
            if high & BUSY != 0 {
                visit(high as u16, self.read::<u64>(record) & !(PAGE_SIZE - 1));
                self.write(record + 12, (BUSY >> 32) as u32);
            }
        }
        self.write(FAULT_STATUS, OVERFLOWED);
    }

    fn wait(self, is_done: impl Fn() -> bool) -> Option<()> {
        progress::note();
        (0..MAX_POLLS).any(|_| is_done()).then_some(())
    }

    fn read<T: Copy>(self, register: usize) -> T {
        // SAFETY: all registers are mapped, and each is read at its own size.
        unsafe { self.registers.add(register).cast::<T>().read_volatile() }
    }

    fn write<T: Copy>(self, register: usize, value: T) {
        // SAFETY: all registers are mapped, and the unit only reads the memory that it is told of.
        unsafe { self.registers.add(register).cast::<T>().write_volatile(value) }
    }
}
