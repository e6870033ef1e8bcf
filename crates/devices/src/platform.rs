//! What devices need of the kernel.
//!
//! Reaching the PCI bus and the firmware's tables takes CPU instructions and page tables that are
//! the kernel's business, so this crate asks for them through [`Platform`].

use alloc::vec::Vec;

/// The machine's buses and firmware.
///
/// # Safety
/// 1. What [`Self::map`] returns stays mapped, uncached, for as long as the kernel runs.
///
/// Real devices write to whatever page a [`Client`](baton_programs::Client) names. So a kernel that
/// implements this trait for real hardware has to let only its programs call the
/// [`Driver`](baton_programs::Driver), and has to give them that same driver at every call.
pub unsafe trait Platform {
    /// Reads a word of the configuration space of a function on bus 0. `function` is eight times
    /// the number of the slot, plus the number of the function in that slot.
    fn read_config(&self, function: u8, register: u8) -> u32;

    /// Writes a word of the configuration space of a function on bus 0.
    fn write_config(&self, function: u8, register: u8, value: u32);

    /// Maps `len` bytes of a device's registers at the physical address `addr`.
    fn map(&self, addr: u64, len: u64) -> Option<*mut u8>;

    /// Reads `size` bytes, which is 1, 2 or 4, from a device's I/O port, if the machine has ports.
    fn read_port(&self, _port: u16, _size: usize) -> Option<u32> {
        None
    }

    /// Writes the lowest `size` bytes of `value` to a device's I/O port, if the machine has ports.
    fn write_port(&self, _port: u16, _size: usize, _value: u32) -> Option<()> {
        None
    }

    /// The ACPI table DMAR, which lists the IOMMUs.
    fn dmar(&self) -> Option<Vec<u8>>;

    /// Writes the CPU's caches back to memory, for an IOMMU that does not see what they hold.
    fn write_back_caches(&self);
}
