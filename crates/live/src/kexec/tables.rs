//! Building the successor's page tables.
//!
//! The tables are not in use while they are built, and all come from one piece of scratch. So they
//! are a plain array here, and the physical address in an entry converts to an index into it.
#![forbid(unsafe_code)]

use core::ops::Range;

use crate::area::{Area, PAGE};
use crate::error::Error;
use crate::paging::{ADDRESS, DATA, HUGE, HUGE_PAGE, PRESENT, WRITABLE, index};

/// Pages that are to be mapped.
pub struct Mapping {
    /// The name of the part that is mapped, for an error message.
    pub what: &'static str,
    pub virt: u64,
    pub frames: Range<u64>,
    /// The flags of each entry. With [`HUGE`], the mapping uses pages of 2 MiB.
    pub flags: u64,
}

pub struct Tables<'a> {
    /// The root, followed by the other tables in the order in which they were needed.
    tables: &'a mut [[u64; 512]],
    addr: u64,
    used: usize,
}

impl<'a> Tables<'a> {
    /// The most bytes of tables that a mapping of `size` bytes adds, wherever it lies.
    pub fn size_for(size: u64, page_size: u64) -> u64 {
        let spans = [21, 30, 39].into_iter().filter(|shift| 1 << shift > page_size);
        spans.map(|shift| ((size >> shift) + 2) * PAGE).sum()
    }

    /// Starts with an empty root. `area` has to be zeroed, and large enough for all the tables that
    /// will be needed.
    pub fn new(area: Area<'a>) -> Self {
        Self { addr: area.addr, tables: area.into_words().as_chunks_mut().0, used: 1 }
    }

    pub fn root(&self) -> u64 {
        self.addr
    }

    pub fn map(&mut self, Mapping { what, virt, frames, flags }: Mapping) -> Result<(), Error> {
        let refuse = |cause| Error::BadMapping { what, addr: virt, cause };
        let (level, step) = if flags & HUGE == 0 { (0, PAGE) } else { (1, HUGE_PAGE) };
        let last = virt.checked_add((frames.end - frames.start).saturating_sub(1));
        let half = |addr: u64| addr.cast_signed() >> 47;
        if !virt.is_multiple_of(step) {
            return Err(refuse("the address is not aligned to its pages"));
        } else if !matches!(last.map(|last| [half(virt), half(last)]), Some([0, 0] | [-1, -1])) {
            return Err(refuse("it would leave the address space"));
        }
        let (mut virt, mut frame) = (virt, frames.start);
        while frame < frames.end {
            let taken = refuse("something else lies there");
            let table = self.table_for(virt, level).ok_or(taken)?;
            let count = (frames.end - frame).div_ceil(step) as usize;
            for entry in table[index(virt, level)..].iter_mut().take(count) {
                if *entry != 0 {
                    return Err(taken);
                }
                *entry = frame | flags | PRESENT;
                (virt, frame) = (virt.wrapping_add(step), frame + step);
            }
        }
        Ok(())
    }

    /// Points the root's entry for `virt` at the root itself, which lets the successor reach its
    /// page tables there. This has to be the last mapping, since later walks would take the root
    /// for a lower table.
    pub fn map_recursively(self, virt: u64) -> Result<(), Error> {
        let refuse = |cause| Err(Error::BadMapping { what: "page tables", addr: virt, cause });
        let root = self.root();
        match &mut self.tables[0][index(virt, 3)] {
            _ if !virt.is_multiple_of(1 << 39) => refuse("the address is not aligned to 512 GiB"),
            entry @ 0 => {
                *entry = root | DATA | PRESENT;
                Ok(())
            }
            _ => refuse("something else lies there"),
        }
    }

    pub fn is_mapped(&self, virt: u64) -> bool {
        let mut table = 0;
        for level in (1..4).rev() {
            match self.tables[table][index(virt, level)] {
                0 => return false,
                entry if entry & HUGE != 0 => return true,
                entry => table = self.number_of(entry),
            }
        }
        self.tables[table][index(virt, 0)] != 0
    }

    /// Returns the table of `level` that holds the entry for `virt`, and adds any missing tables
    /// above it. Returns `None` if a huge page already covers `virt`.
    fn table_for(&mut self, virt: u64, level: u32) -> Option<&mut [u64; 512]> {
        let mut table = 0;
        for above in (level + 1..4).rev() {
            let entry = &mut self.tables[table][index(virt, above)];
            if *entry == 0 {
                *entry = (self.addr + self.used as u64 * PAGE) | WRITABLE | PRESENT;
                self.used += 1;
            }
            let entry = Some(*entry).filter(|entry| entry & HUGE == 0)?;
            table = self.number_of(entry);
        }
        Some(&mut self.tables[table])
    }

    /// The index in `tables` of the table that `entry` points to.
    fn number_of(&self, entry: u64) -> usize {
        (((entry & ADDRESS) - self.addr) / PAGE) as usize
    }
}
