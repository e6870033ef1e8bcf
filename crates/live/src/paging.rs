//! The format of x86_64 page tables with four levels. The crate reads the running kernel's tables,
//! and builds the successor's.

pub const PRESENT: u64 = 1;
pub const WRITABLE: u64 = 1 << 1;
pub const HUGE: u64 = 1 << 7;
pub const NO_EXECUTE: u64 = 1 << 63;
/// The bits of an entry that hold a physical address.
pub const ADDRESS: u64 = 0x000f_ffff_ffff_f000;
/// The flags of a page that holds data.
pub const DATA: u64 = WRITABLE | NO_EXECUTE;
pub const HUGE_PAGE: u64 = 2 << 20;

/// The index of the entry for `virt` in a table of `level`. The lowest tables have level 0, and the
/// root has level 3.
pub fn index(virt: u64, level: u32) -> usize {
    (virt >> (12 + 9 * level)) as usize % 512
}
