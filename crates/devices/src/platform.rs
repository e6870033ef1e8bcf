//! What devices need of the kernel.

use alloc::vec::Vec;

/// The machine's buses and firmware.
///
/// # Safety
/// 1. What [`Self::map`] returns stays mapped, past the caches, for as long as the kernel runs.
pub unsafe trait Platform {
    /// Reads a word of the configuration space of a function on bus 0. The number of a function is
    /// eight times its device, plus its number there.
    fn read_config(&self, function: u8, register: u8) -> u32;

    /// Writes one.
    fn write_config(&self, function: u8, register: u8, value: u32);

    /// Maps the registers of a device.
    fn map(&self, addr: u64, len: u64) -> Option<*mut u8>;

    /// ACPI's table DMAR, which lists the IOMMUs.
    fn dmar(&self) -> Option<Vec<u8>>;

    /// Writes all of the CPU's caches to memory.
    fn write_back_caches(&self);
}
