//! The entries of page tables.

pub const PRESENT: u64 = 1;
pub const WRITABLE: u64 = 1 << 1;
pub const HUGE: u64 = 1 << 7;
pub const NO_EXECUTE: u64 = 1 << 63;
pub const ADDRESS: u64 = 0x000f_ffff_ffff_f000;
pub const DATA: u64 = WRITABLE | NO_EXECUTE;
pub const HUGE_PAGE: u64 = 2 << 20;

/// The entry for `virt` in a table of `level`, where the lowest is 0.
pub fn index(virt: u64, level: u32) -> usize {
    (virt >> (12 + 9 * level)) as usize % 512
}
