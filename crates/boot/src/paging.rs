//! Building x86_64 page tables.
//!
//! A kernel needs page tables for itself, and a loader needs them for the kernel that it starts.
//! Both map all of RAM, and a kernel that has just been entered by kexec does so during the
//! blackout. Mapping one page at a time would be too slow for that. So these tables are filled a
//! range at a time, with the largest pages that fit.
//!
//! Levels are counted from the bottom here. An entry at level 0 maps 4 KiB, one at level 1 covers 2
//! MiB, one at level 2 covers 1 GiB, and so on.

use core::ops::Range;

use baton_mem::{AllocError, Frame, PAGE_SIZE, Span};

const PRESENT: u64 = 1;
const WRITABLE: u64 = 1 << 1;
const UNCACHED: u64 = 1 << 4;
const ACCESSED: u64 = 1 << 5;
const DIRTY: u64 = 1 << 6;
/// Above level 0, this bit says that the entry maps a large page and does not point to a table.
const HUGE: u64 = 1 << 7;
const NO_EXECUTE: u64 = 1 << 63;
/// The bits of an entry that hold a physical address.
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

/// The features of the CPU that decide the shape of page tables.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mode {
    /// Whether tables have five levels and not four. The number cannot be changed in 64-bit mode,
    /// so Baton keeps the one that it is entered with.
    pub five_levels: bool,
    /// Whether the CPU supports pages of 1 GiB.
    pub giant_pages: bool,
}

impl Mode {
    pub(crate) fn levels(self) -> u32 {
        if self.five_levels { 5 } else { 4 }
    }
}

/// What may be done with a page. The value of each variant is its bits in a page table entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u64)]
pub enum Access {
    /// Read and execute.
    Code = 0,
    /// Read.
    ReadOnly = NO_EXECUTE,
    /// Read and write.
    Data = WRITABLE | NO_EXECUTE,
    /// Read and write, without caching, as the registers of a device need.
    Device = WRITABLE | UNCACHED | NO_EXECUTE,
    /// Read, write and execute, as the boot protocol expects of a loader's tables.
    Boot = WRITABLE,
}

/// Why pages cannot be mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MapError {
    /// This virtual address is mapped to another page already.
    #[error("{0:#x} is mapped to another page already")]
    Taken(u64),
    /// This virtual address is not at the start of a page.
    #[error("{0:#x} is not at the start of a page")]
    Misaligned(u64),
    /// The range reaches into the upper half of the address space, which is shared with other
    /// tables.
    #[error("the upper half of these tables is shared")]
    Shared,
    /// No page could be allocated for a table.
    #[error(transparent)]
    Alloc(#[from] AllocError),
}

/// A function that supplies a page whenever another table is needed.
pub type TableSource<'a> = &'a mut dyn FnMut() -> Result<Frame, AllocError>;

/// A tree of page tables. The tree does not own its pages, so dropping it frees nothing.
#[derive(Debug)]
pub struct PageTables {
    /// The physical address of the top table.
    pub(crate) root: u64,
    /// A table is read and written at its physical address plus this offset.
    pub(crate) offset: usize,
    pub(crate) mode: Mode,
    /// Whether the upper half of the root points to another tree's tables. Those are not this
    /// tree's to change, and need not be mapped at `offset`, so no method follows those entries.
    pub(crate) shares_upper_half: bool,
}

impl PageTables {
    /// Creates tables that map nothing yet.
    ///
    /// # Safety
    /// 1. Each page that a [`TableSource`] supplies, in this call or a later one, is used by
    ///    nothing else for as long as these tables lead to it.
    /// 2. Each such page is writable at `offset` plus its physical address.
    pub unsafe fn new(
        mode: Mode,
        offset: usize,
        source: TableSource<'_>,
    ) -> Result<Self, AllocError> {
        let mut tables = Self { root: source()?.addr(), offset, mode, shares_upper_half: false };
        tables.root_table().fill(0);
        Ok(tables)
    }

    /// The physical address of the top table, which is the value for CR3.
    pub fn root(&self) -> u64 {
        self.root
    }

    /// Maps the physical pages `span` from the virtual address `virt` on. A page that is mapped to
    /// the same place already keeps the access that it has. After an error, a part of the range may
    /// be mapped.
    pub fn try_map(
        &mut self,
        virt: u64,
        span: Span,
        access: Access,
        source: TableSource<'_>,
    ) -> Result<(), MapError> {
        if !virt.is_multiple_of(PAGE_SIZE) {
            return Err(MapError::Misaligned(virt));
        }
        if self.unshared_part(virt, span.bytes()) < span.bytes() {
            return Err(MapError::Shared);
        }
        let entry = span.addr() | access as u64 | PRESENT | ACCESSED | DIRTY;
        self.fill(self.root, self.top_level(), virt, span.bytes(), entry, source)
    }

    /// Maps like [`Self::try_map`], for a caller that can only report an [`AllocError`]. Every
    /// failure other than a lack of memory becomes [`AllocError::BadSize`].
    pub fn map(
        &mut self,
        virt: u64,
        span: Span,
        access: Access,
        source: TableSource<'_>,
    ) -> Result<(), AllocError> {
        self.try_map(virt, span, access, source).map_err(|error| match error {
            MapError::Alloc(error) => error,
            _ => AllocError::BadSize,
        })
    }

    /// Maps `len` bytes from `virt` on in `table`, which is at `level`, and in the tables below it.
    /// `entry` holds the physical address of the first page, and the flags for all pages.
    fn fill(
        &mut self,
        table: u64,
        level: u32,
        mut virt: u64,
        mut len: u64,
        mut entry: u64,
        source: TableSource<'_>,
    ) -> Result<(), MapError> {
        let step = PAGE_SIZE << (9 * level);
        let has_pages = level <= 1 || (level == 2 && self.mode.giant_pages);
        let huge = if level > 0 { HUGE } else { 0 };
        while len > 0 {
            let mut part = len.min(step - (virt & (step - 1)));
            let index = slot(virt, level);
            let mut old = self.table(table)[index];
            if old == 0 && has_pages && part == step && entry & ADDRESS & (step - 1) == 0 {
                // A boot writes thousands of these entries during the blackout, so a run of them
                // gets a tight loop of its own.
                let end = (index + (len >> step.ilog2()) as usize).min(512);
                let mut next = entry | huge;
                for slot in &mut self.table(table)[index..end] {
                    if *slot != 0 {
                        break;
                    }
                    (*slot, next) = (next, next + step);
                }
                part = next - (entry | huge);
            } else if level > 0 && old & HUGE == 0 {
                if old == 0 {
                    old = source()?.addr() | PRESENT | WRITABLE | ACCESSED;
                    self.table(old & ADDRESS).fill(0);
                    self.table(table)[index] = old;
                }
                self.fill(old & ADDRESS, level - 1, virt, part, entry, source)?;
            } else if (old & ADDRESS) + virt % step != entry & ADDRESS {
                return Err(MapError::Taken(virt));
            }
            (virt, len, entry) = (virt.wrapping_add(part), len - part, entry + part);
        }
        Ok(())
    }

    /// Unmaps every page that the `len` bytes from `virt` on touch, and passes each table that
    /// becomes empty to `free`. A shared upper half is left as it is.
    pub fn unmap(&mut self, virt: u64, len: u64, free: &mut dyn FnMut(Frame)) {
        let end = virt.saturating_add(self.unshared_part(virt, len));
        self.clear(self.root, self.top_level(), virt..end, free);
    }

    /// How many of the `len` bytes from `virt` on come before a shared upper half.
    fn unshared_part(&self, virt: u64, len: u64) -> u64 {
        let half = PAGE_SIZE << (9 * self.top_level()) << 8;
        if self.shares_upper_half { len.min(half.saturating_sub(virt % (2 * half))) } else { len }
    }

    /// Unmaps `range` in `table`, which is at `level`, and in the tables below it.
    fn clear(&mut self, table: u64, level: u32, range: Range<u64>, free: &mut dyn FnMut(Frame)) {
        let (step, mut virt) = (PAGE_SIZE << (9 * level), range.start);
        while virt < range.end {
            let end = (virt | (step - 1)).saturating_add(1).min(range.end);
            let entry = self.table(table)[slot(virt, level)];
            if level == 0 || entry == 0 || entry & HUGE != 0 {
                self.table(table)[slot(virt, level)] = 0;
            } else {
                self.clear(entry & ADDRESS, level - 1, virt..end, free);
                if self.table(entry & ADDRESS).iter().all(|child| *child == 0) {
                    // The table is unlinked first, so that nothing leads to it if `free` panics.
                    self.table(table)[slot(virt, level)] = 0;
                    free(Frame::at(entry & ADDRESS).expect("the mask leaves a page's address"));
                }
            }
            virt = end;
        }
    }

    /// Whether any page is both writable and executable. A shared upper half is not looked at.
    pub fn has_writable_code(&mut self) -> bool {
        self.writable_code_below(self.root, self.top_level())
    }

    fn writable_code_below(&mut self, table: u64, level: u32) -> bool {
        let unshared = if self.shares_upper_half && table == self.root { 256 } else { 512 };
        (0..unshared).any(|index| match self.table(table)[index] {
            entry if entry & (PRESENT | WRITABLE | NO_EXECUTE) != PRESENT | WRITABLE => false,
            entry if level == 0 || entry & HUGE != 0 => true,
            entry => self.writable_code_below(entry & ADDRESS, level - 1),
        })
    }

    /// Makes the upper half of the address space the same as under the root table `other`. Code
    /// that runs there then survives a switch between the two trees.
    pub fn share_upper_half(&mut self, other: &[u64; 512]) {
        self.shares_upper_half = true;
        self.root_table()[256..].copy_from_slice(&other[256..]);
    }

    /// Builds tables in which every virtual page leads to `page`. That takes only one table for
    /// each level, because all entries of a table can point to the same table below.
    ///
    /// # Safety
    /// 1. The terms of [`Self::new`] hold, and nothing is mapped or unmapped later.
    pub(crate) unsafe fn all_to(
        page: Frame,
        mode: Mode,
        offset: usize,
        source: TableSource<'_>,
    ) -> Result<Self, AllocError> {
        let mut tables = Self { root: page.addr(), offset, mode, shares_upper_half: false };
        for _ in 0..mode.levels() {
            let entry = tables.root | PRESENT | WRITABLE | ACCESSED;
            tables.root = source()?.addr();
            tables.root_table().fill(entry);
        }
        Ok(tables)
    }

    /// The entries of the root table.
    pub(crate) fn root_table(&mut self) -> &mut [u64; 512] {
        self.table(self.root)
    }

    fn top_level(&self) -> u32 {
        self.mode.levels() - 1
    }

    fn table(&mut self, addr: u64) -> &mut [u64; 512] {
        // SAFETY: `addr` is the root or was read from an entry that is not shared, so it came
        // from a `TableSource`.
        unsafe { &mut *(self.offset.wrapping_add(addr as usize) as *mut [u64; 512]) }
    }
}

/// The index of the entry for `virt` in a table at `level`.
fn slot(virt: u64, level: u32) -> usize {
    (virt >> (12 + 9 * level)) as usize % 512
}
