//! The system calls that map and unmap memory.
//!
//! A call can fail with an error, but a page fault can only end the program. So a mapping gets all
//! its memory in the call, unless the program asks otherwise with `MAP_NORESERVE`.

use core::ops::{ControlFlow, Range};

use baton_mem::PAGE_SIZE;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;

use super::descriptors::Open;
use super::{Answer, Errno};
use crate::caller::Caller;
use crate::format::ADDRESS;
use crate::space::{Backing, MAPPINGS_END, READ_WRITE};

/// Nothing is mapped below this, so that a null pointer faults.
const LOWEST: u64 = 64 << 10;
/// Where `MAP_32BIT` looks for room.
const SECOND_GIB: Range<u64> = 1 << 30..2 << 30;
const ALL_ACCESS: u32 = READ_WRITE | PROT_EXEC;

/// The range of `len` bytes from `addr` on, rounded up to whole pages, if it lies in the lower half
/// of the address space.
fn pages(addr: u64, len: u64) -> Option<Range<u64>> {
    let end = addr.checked_add(len.checked_next_multiple_of(PAGE_SIZE)?)?;
    (end < 1 << 47).then_some(addr..end)
}

/// The result of a search for room.
struct Room {
    start: u64,
    /// The size of the largest gap that the search has passed because it was too small.
    largest_passed: u64,
}

impl Caller<'_, '_> {
    pub(super) fn brk(&mut self, wanted: u64) -> u64 {
        if (self.process.brk_start..ADDRESS).contains(&wanted) {
            let [old, new] =
                [self.process.brk.min(ADDRESS), wanted].map(|end| end.next_multiple_of(PAGE_SIZE));
            let is_done = if new <= old {
                self.before_unmap(new..old);
                self.space.unmap(new..old).is_ok()
            } else {
                self.space.is_free(old..new)
                    && self.space.map(old..new, READ_WRITE, Backing::Reserved).is_ok()
            };
            if is_done {
                self.process.brk = wanted;
            }
        }
        self.process.brk
    }

    pub(super) fn mmap(
        &mut self,
        addr: u64,
        len: u64,
        access: u32,
        flags: u32,
        fd: u64,
        offset: u64,
    ) -> Answer {
        let has = |wanted: u32| flags & wanted != 0;
        if !offset.is_multiple_of(PAGE_SIZE) {
            return Err(EINVAL);
        }
        let file = match (!has(MAP_ANONYMOUS)).then(|| self.opened_as(fd)).transpose()? {
            None => None,
            Some(Open::Special(number)) if self.extra.modes[number].allows(access | PROT_READ) => {
                Some(number)
            }
            Some(Open::Special(_)) => return Err(EACCES),
            Some(_) => return Err(ENODEV),
        };
        if len == 0
            || (file.is_some() && flags & MAP_TYPE != MAP_SHARED)
            || !matches!(flags & MAP_TYPE, MAP_SHARED | MAP_PRIVATE)
            || has(MAP_GROWSDOWN)
        {
            return Err(EINVAL);
        } else if has(MAP_HUGETLB) {
            return Err(ENOMEM);
        }
        let len = pages(0, len).ok_or(ENOMEM)?.end;
        let registers = file.map(|number| self.registers(number, offset, len)).transpose()?;
        let start = if has(MAP_FIXED | MAP_FIXED_NOREPLACE) {
            self.check_fixed(addr, len, has(MAP_FIXED_NOREPLACE))?
        } else if let Ok(hint) = self.check_fixed(addr - addr % PAGE_SIZE, len, true) {
            hint
        } else if has(MAP_32BIT) {
            self.find_room(SECOND_GIB, len)?.start
        } else {
            self.find_highest_room(len)?
        };
        let is_on_demand = has(MAP_NORESERVE) && !has(MAP_POPULATE | MAP_LOCKED);
        let backing = if is_on_demand { Backing::OnDemand } else { Backing::Reserved };
        let (range, access) = (start..start + len, access & ALL_ACCESS);
        self.before_unmap(range.clone());
        let outcome = match file.zip(registers) {
            None => self.space.map(range, access, backing),
            Some((file, addr)) => self.space.map_registers(range, access, addr, file),
        };
        if outcome.is_err() {
            self.note_gap(start + len);
            return Err(ENOMEM);
        }
        Ok(start)
    }

    /// Returns `addr` if `len` bytes may be mapped there.
    fn check_fixed(&mut self, addr: u64, len: u64, must_be_free: bool) -> Answer {
        let range = pages(addr, len).filter(|range| range.end <= ADDRESS).ok_or(ENOMEM)?;
        match addr {
            _ if !addr.is_multiple_of(PAGE_SIZE) => Err(EINVAL),
            ..LOWEST => Err(EPERM),
            _ if must_be_free && !self.space.is_free(range) => Err(EEXIST),
            _ => Ok(addr),
        }
    }

    /// Finds the highest room for `len` bytes. Searching from the top each time would get slower
    /// with every mapping. But no gap above `mapped_from` is larger than `largest_gap`, so the
    /// search for a larger mapping can start there. Each search and each unmapping keeps that true.
    fn find_highest_room(&mut self, len: u64) -> Answer {
        let last = self.process.mapped_from.min(MAPPINGS_END) & !(PAGE_SIZE - 1);
        let skips = len > self.extra.largest_gap;
        let room = match self.find_room(LOWEST..if skips { last } else { MAPPINGS_END }, len) {
            Ok(room) if skips => {
                Room { largest_passed: room.largest_passed.max(self.extra.largest_gap), ..room }
            }
            Ok(room) => room,
            // A large enough gap may reach across the place at which the short search began.
            Err(_) => self.find_room(LOWEST..MAPPINGS_END, len)?,
        };
        (self.process.mapped_from, self.extra.largest_gap) = (room.start, room.largest_passed);
        Ok(room.start)
    }

    /// Finds the highest place for `len` bytes `within` a range.
    fn find_room(&mut self, within: Range<u64>, len: u64) -> Result<Room, Errno> {
        let (mut gap, mut largest_passed) = (0..0, 0);
        let room = self.space.walk_gaps(within, |part| {
            if part.end != gap.start {
                largest_passed = (gap.end - gap.start).max(largest_passed);
                gap.end = part.end;
            }
            gap.start = part.start;
            match gap.end - gap.start >= len {
                true => ControlFlow::Break(Room { start: gap.end - len, largest_passed }),
                false => ControlFlow::Continue(()),
            }
        });
        room.ok_or(ENOMEM)
    }

    /// Notes that addresses below `end` have become free, so that the next search does not skip
    /// them.
    fn note_gap(&mut self, end: u64) {
        // A gap that an earlier search has passed may adjoin these addresses from above.
        let top = end.saturating_add(self.extra.largest_gap).min(MAPPINGS_END);
        self.process.mapped_from = self.process.mapped_from.max(top);
    }

    pub(super) fn munmap(&mut self, addr: u64, len: u64) -> Answer {
        let is_valid = addr.is_multiple_of(PAGE_SIZE) && len > 0;
        let range = pages(addr, len).filter(|_| is_valid).ok_or(EINVAL)?;
        self.note_gap(range.end);
        self.before_unmap(range.clone());
        self.space.unmap(range).or(Err(ENOMEM)).and(Ok(0))
    }

    pub(super) fn mprotect(&mut self, addr: u64, len: u64, access: u64) -> Answer {
        if !addr.is_multiple_of(PAGE_SIZE) {
            return Err(EINVAL);
        } else if len == 0 {
            return Ok(0);
        } else if access & !u64::from(ALL_ACCESS | PROT_SEM) != 0 {
            return Err(EINVAL);
        }
        let range =
            pages(addr, len).filter(|range| self.space.is_mapped(range.clone())).ok_or(ENOMEM)?;
        self.space.protect(range, access as u32 & ALL_ACCESS).or(Err(ENOMEM)).and(Ok(0))
    }
}
