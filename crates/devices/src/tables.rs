//! Changing the tables that the IOMMU reads.
//!
//! The IOMMU may walk them at any moment, so each change is made in an order in which every step is
//! safe. It also caches them, so after a change the caller has to call `Devices::flush_iommu`.

use core::mem::offset_of;
use core::ops::Range;
use core::sync::atomic::{Ordering, compiler_fence};

use baton_mem::{PAGE_SIZE, progress};

use crate::format::{Context, DeviceTable, Location, MAX_SPACES, MAX_TABLES};

pub const READ: u64 = 1;
pub const WRITE: u64 = 2;
pub const FRAME: u64 = 0x000f_ffff_ffff_f000;
const PRESENT: u64 = 1;
const PASS_THROUGH: u64 = 2 << 2;

/// Writes an entry that the IOMMU follows, or a word that says whether a record is in use.
///
/// The IOMMU may read such a word at any moment, and so may the next kernel after a crash, which
/// the compiler cannot know. The volatile write keeps it from dropping or splitting the store, and
/// the fences keep the stores around it on their own sides. x86 makes stores visible in order.
pub fn commit<T: Copy>(word: &mut T, value: T) {
    compiler_fence(Ordering::SeqCst);
    // SAFETY: a mutable reference is valid for a write.
    unsafe { core::ptr::write_volatile(word, value) };
    compiler_fence(Ordering::SeqCst);
}

impl Location {
    /// The entry for `bus` in the root table.
    pub fn root_entry(self, bus: usize) -> Context {
        let table = if bus == 0 {
            offset_of!(DeviceTable, bus_0)
        } else {
            offset_of!(DeviceTable, other_buses)
        };
        [(self.addr + table as u64) | PRESENT, 0]
    }

    /// The context of a device that reaches all memory.
    pub fn pass_through(self) -> Context {
        [PASS_THROUGH | PRESENT, self.domain(1)]
    }

    /// The context of a device that is attached to the space with this index.
    pub fn attached_to(self, space: usize) -> Context {
        [self.table(space) | PRESENT, self.domain(2 + space as u64)]
    }

    /// The upper word of a context. The IOMMU tags what it caches with the domain's `number`.
    fn domain(self, number: u64) -> u64 {
        number << 8 | u64::from(self.levels - 2)
    }

    /// The physical address of the page table with this index.
    pub fn table(self, index: usize) -> u64 {
        self.addr + offset_of!(DeviceTable, tables) as u64 + index as u64 * PAGE_SIZE
    }

    /// The index of the table that `entry` leads to.
    pub fn index_of(self, entry: u64) -> Option<usize> {
        let index = ((entry & FRAME).checked_sub(self.table(0))? / PAGE_SIZE) as usize;
        (index < MAX_TABLES).then_some(index)
    }

    /// The end of the addresses that a space's page tables can map.
    pub fn iova_end(self) -> u64 {
        PAGE_SIZE << (9 * self.levels)
    }
}

/// A device table in use, and where it lies.
pub struct Tables {
    pub raw: &'static mut DeviceTable,
    pub location: Location,
}

impl Tables {
    /// Fills a device table of zeros so that every device reaches all memory, as it does without an
    /// IOMMU.
    pub fn set_up(&mut self) {
        for (bus, entry) in self.raw.root.iter_mut().enumerate() {
            *entry = self.location.root_entry(bus);
        }
        self.raw.bus_0.fill(self.location.pass_through());
        self.raw.other_buses.fill(self.location.pass_through());
        // The IOMMU is told of these entries next, by a write to one of its registers.
        compiler_fence(Ordering::SeqCst);
    }

    /// Blocks the device `function`, so that it reaches no memory.
    pub fn block(&mut self, function: u8) {
        commit(&mut self.raw.bus_0[usize::from(function)][0], 0);
    }

    /// Attaches a blocked device to the space with this index. The word with the present bit is
    /// written last.
    pub fn attach(&mut self, function: u8, space: usize) {
        let [low, high] = self.location.attached_to(space);
        commit(&mut self.raw.bus_0[usize::from(function)][1], high);
        commit(&mut self.raw.bus_0[usize::from(function)][0], low);
    }

    /// Prepares a space that is not in use: frees its old page tables and mappings, and gives it an
    /// empty root.
    pub fn reset(&mut self, space: usize) {
        let state = &mut self.raw.state;
        for table in state.uses.iter_mut().filter(|it| usize::from(it.space) == space + 1) {
            commit(&mut table.space, 0);
        }
        for mapping in state.mappings.iter_mut().filter(|it| it.space == space as u64 + 1) {
            commit(&mut mapping.space, 0);
        }
        self.take(space, space, self.location.levels);
    }

    /// Empties the page table with the index `table`, and gives it to `space`.
    fn take(&mut self, table: usize, space: usize, level: u32) {
        let record = &mut self.raw.state.uses[table];
        commit(&mut record.space, 0);
        self.raw.tables[table].fill(0);
        record.level = level as u8;
        commit(&mut record.space, space as u8 + 1);
    }

    /// Sets the entry for the page at `iova`. This fails if it needs another page table, and none
    /// is free.
    pub fn map(&mut self, space: usize, iova: u64, entry: u64) -> Option<()> {
        let mut table = space;
        for level in (2..=self.location.levels).rev() {
            let slot = slot(iova, level);
            if self.raw.tables[table][slot] == 0 {
                let state = &self.raw.state;
                let child = (MAX_SPACES..MAX_TABLES)
                    .find(|it| !state.has_space(state.uses[*it].space.into()))?;
                self.take(child, space, level - 1);
                commit(
                    &mut self.raw.tables[table][slot],
                    self.location.table(child) | READ | WRITE,
                );
            }
            table = self.location.index_of(self.raw.tables[table][slot])?;
        }
        commit(&mut self.raw.tables[table][slot(iova, 1)], entry);
        Some(())
    }

    pub fn unmap(&mut self, space: usize, range: Range<u64>) {
        self.clear(space, self.location.levels, range);
    }

    /// Clears the entries for `range` in `table` and below, and frees each table below that ends up
    /// empty.
    fn clear(&mut self, table: usize, level: u32, range: Range<u64>) {
        progress::note();
        let (step, mut iova) = (PAGE_SIZE << (9 * (level - 1)), range.start);
        while iova < range.end {
            let (slot, end) = (slot(iova, level), range.end.min((iova / step + 1) * step));
            if level == 1 {
                commit(&mut self.raw.tables[table][slot], 0);
            } else if let Some(child) = self.location.index_of(self.raw.tables[table][slot]) {
                self.clear(child, level - 1, iova..end);
                if self.raw.tables[child].iter().all(|entry| *entry == 0) {
                    commit(&mut self.raw.tables[table][slot], 0);
                    commit(&mut self.raw.state.uses[child].space, 0);
                }
            }
            iova = end;
        }
    }
}

/// The index of the entry for `iova` in a page table of this `level`.
fn slot(iova: u64, level: u32) -> usize {
    (iova >> (3 + 9 * level)) as usize % 512
}
