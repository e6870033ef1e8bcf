//! Finding the content of one memfd.
//!
//! A memfd comes with a table that gives the address of each folio and its offset in the file. The
//! table is another kernel's word, so it has to be checked. Its entries may come in any order, it
//! may leave holes that read as zeros, and it does not say how large a folio is. Only KHO's tree
//! knows that.

use alloc::vec::Vec;

use baton_kho::vmalloc::Chain;
use baton_kho::{Claims, Error, Violation};
use baton_mem::{Block, Frame, Order, PAGE_SIZE, PhysMemory};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use crate::abi::{ALL_SEALS, FolioEntry, MemfdRecord, PAGE_LIMIT};
use crate::sort::sort;

const FOLIO: &str = "a folio of a memfd";

/// The table of a memfd's folios. The pages of the table itself have been checked.
pub struct Content {
    /// The file's length in bytes.
    pub size: u64,
    pub(crate) table: Chain,
    /// How many entries the table has.
    pub(crate) entries: u32,
    /// The numbers of the entries, sorted by offset. `None` if the table is in that order already.
    sorted: Option<Vec<u32>>,
}

/// A folio and its place in a file.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    /// The folio. It may reach, or lie, beyond the end of the file.
    pub folio: Block,
    /// How many pages of the file come before it.
    pub offset: u64,
    /// Whether the folio holds data. If it does not, its part of the file reads as zeros.
    pub has_data: bool,
}

/// An [`Extent`] for which the size of the folio is not known yet.
pub(crate) struct Entry {
    pub addr: u64,
    pub offset: u64,
    pub has_data: bool,
}

impl Content {
    /// Checks and claims the record at `addr` and the pages of its table.
    pub fn claim(
        addr: u64,
        memory: &dyn PhysMemory,
        claims: &mut dyn Claims,
    ) -> Result<Self, Error> {
        let record: MemfdRecord = *claim_page("the record of a memfd", addr, memory, claims)?;
        let (size, entries) = (record.size.get(), record.folios.get());
        if size.div_ceil(PAGE_SIZE) >= PAGE_LIMIT {
            return Err(Violation::BadSize("a memfd", size).into());
        }
        if record.seals.get() & !ALL_SEALS != 0 {
            return Err(Violation::Structure("a memfd has unknown seals").into());
        }
        let has_table = entries > 0 || record.table.first != 0;
        let table =
            if has_table { Chain::claim(record.table, memory, claims)? } else { Chain::default() };
        let room = table.blocks.iter().map(|block| block.order().pages()).sum::<u64>()
            * FolioEntry::PER_PAGE;
        let entries = u32::try_from(entries)
            .ok()
            .filter(|_| entries <= room)
            .ok_or(Violation::Count("the entries that a memfd's table can hold", entries, room))?;

        let mut content = Self { size, table, entries, sorted: None };
        let offset =
            |number: &u32| content.raw_entry(*number, memory).map(|entry| entry.offset.get());
        if !(0..entries).is_sorted_by_key(|number| offset(&number)) {
            let mut sorted = Vec::new();
            sorted.try_reserve_exact(entries as usize)?;
            sorted.extend(0..entries);
            sort(&mut sorted, |one, other| offset(one) < offset(other));
            content.sorted = Some(sorted);
        }
        Ok(content)
    }

    /// Reads the entry with this `number` from the table.
    fn raw_entry(&self, number: u32, memory: &dyn PhysMemory) -> Option<FolioEntry> {
        let (at, block_size) = (
            u64::from(number) * size_of::<FolioEntry>() as u64,
            self.table.blocks.first()?.order().bytes(),
        );
        memory.read(
            self.table.blocks.get((at / block_size) as usize)?.frame().addr() + at % block_size,
        )
    }

    /// The entry at position `place` when the entries are sorted by offset, if it names a folio.
    pub(crate) fn entry(&self, place: u32, memory: &dyn PhysMemory) -> Option<Entry> {
        let FolioEntry { frame, offset } = self.raw_entry(self.number_at(place), memory)?;
        let addr = frame.get() % FolioEntry::DIRTY * PAGE_SIZE;
        (addr != 0).then(|| Entry {
            addr,
            offset: offset.get(),
            has_data: frame.get() & FolioEntry::UP_TO_DATE != 0,
        })
    }

    /// The last entry whose folio starts at or before page `offset` of the file.
    pub(crate) fn entry_before(&self, offset: u64, memory: &dyn PhysMemory) -> Option<Entry> {
        let (mut low, mut high) = (0, self.entries);
        while low < high {
            let middle = low + (high - low) / 2;
            if self.raw_entry(self.number_at(middle), memory)?.offset.get() <= offset {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        (0..low).rev().find_map(|place| self.entry(place, memory))
    }

    /// The number in the table of the entry at position `place` in the sorted order.
    fn number_at(&self, place: u32) -> u32 {
        self.sorted.as_ref().map_or(place, |sorted| sorted[place as usize])
    }

    /// Checks and claims each folio, in the order of the file, and shows it to `visit`.
    pub fn claim_folios(
        &self,
        memory: &dyn PhysMemory,
        claims: &mut dyn Claims,
        visit: &mut dyn FnMut(Extent),
    ) -> Result<(), Error> {
        let mut end = 0;
        for Entry { addr, offset, has_data } in
            (0..self.entries).filter_map(|place| self.entry(place, memory))
        {
            let folio = claim_folio(Violation::check_pointer(FOLIO, addr)?, claims)?;
            if offset >= PAGE_LIMIT || !offset.is_multiple_of(folio.order().pages()) {
                return Err(
                    Violation::Structure("a folio has an impossible place in its memfd").into()
                );
            }
            if offset < end {
                return Err(Violation::Structure("two folios overlap in their memfd").into());
            }
            end = offset + folio.order().pages();
            visit(Extent { folio, offset, has_data });
        }
        Ok(())
    }
}

/// Claims the block that starts at `frame`, whatever its order.
fn claim_folio(frame: Frame, claims: &mut dyn Claims) -> Result<Block, Error> {
    for block in
        (0..=Order::MAX_ALLOC.get()).map_while(|order| Block::new(frame, Order::new(order)?))
    {
        if claims.claim(block.into())? {
            return Ok(block);
        }
    }
    Err(Violation::NotPreserved(FOLIO, frame.addr()).into())
}

/// Claims the page at `addr`, and reads a `T` from its start. Errors call the page `what`.
pub(crate) fn claim_page<'a, T: FromBytes + Immutable + KnownLayout>(
    what: &'static str,
    addr: u64,
    memory: &'a dyn PhysMemory,
    claims: &mut dyn Claims,
) -> Result<&'a T, Error> {
    claims.claim_pointer(what, addr, Order::PAGE)?;
    let bytes = memory.bytes(addr, size_of::<T>() as u64);
    let value = bytes.and_then(|bytes| T::ref_from_bytes(bytes).ok());
    Ok(value.ok_or(Violation::OutsideRam(what, addr))?)
}
