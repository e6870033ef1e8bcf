//! The system calls that map and unmap memory.
//!
//! A call can fail with an error, but a page fault can only end the program. So a mapping gets all
//! its memory in the call, unless the program asks otherwise with `MAP_NORESERVE`.

use core::ops::Range;

use baton_mem::{AllocError, PAGE_SIZE};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;

use super::descriptors::Open;
use super::pseudo_devices::PseudoDevice;
use super::{Answer, Errno};
use crate::caller::Caller;
use crate::format::ADDRESS;
use crate::gaps;
use crate::space::{Backing, LOWEST, READ_WRITE};

/// Where `MAP_32BIT` looks for room.
const SECOND_GIB: Range<u64> = 1 << 30..2 << 30;
const ALL_ACCESS: u32 = READ_WRITE | PROT_EXEC;

/// The range of `len` bytes from `addr` on, rounded up to whole pages, if it lies in the lower half
/// of the address space.
pub fn pages(addr: u64, len: u64) -> Option<Range<u64>> {
    let end = addr.checked_add(len.checked_next_multiple_of(PAGE_SIZE)?)?;
    (end < 1 << 47).then_some(addr..end)
}

impl Caller<'_, '_> {
    pub(super) fn brk(&mut self, wanted: u64) -> u64 {
        if (self.process.brk_start..ADDRESS).contains(&wanted) {
            let [old, new] =
                [self.process.brk.min(ADDRESS), wanted].map(|end| end.next_multiple_of(PAGE_SIZE));
            let is_done = if new <= old {
                self.unmap(new..old).is_ok()
            } else if self.space.is_free(old..new) {
                let outcome = self.space.map(old..new, READ_WRITE, Backing::Reserved);
                self.note_change(old..new, true, outcome).is_ok()
            } else {
                false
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
            Some(Open::Pseudo(PseudoDevice::Zero, number)) => {
                let needed = PROT_READ | if flags & MAP_TYPE == MAP_SHARED { access } else { 0 };
                self.extra.modes[number].allows(needed).then_some(None).ok_or(EACCES)?
            }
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
            gaps::find_within(self.space, SECOND_GIB, len).ok_or(ENOMEM)?
        } else {
            self.gaps.find(self.space, len).ok_or(ENOMEM)?
        };
        let is_on_demand = has(MAP_NORESERVE) && !has(MAP_POPULATE | MAP_LOCKED);
        let backing = if is_on_demand { Backing::OnDemand } else { Backing::Reserved };
        let (range, access) = (start..start + len, access & ALL_ACCESS);
        self.before_unmap(range.clone());
        let outcome = match file.zip(registers) {
            None => self.space.map(range.clone(), access, backing),
            Some((file, addr)) => self.space.map_registers(range.clone(), access, addr, file),
        };
        self.note_change(range, true, outcome).and(Ok(start))
    }

    /// Returns `addr` if `len` bytes may be mapped there.
    pub(super) fn check_fixed(&mut self, addr: u64, len: u64, must_be_free: bool) -> Answer {
        let range = pages(addr, len).filter(|range| range.end <= ADDRESS).ok_or(ENOMEM)?;
        match addr {
            _ if !addr.is_multiple_of(PAGE_SIZE) => Err(EINVAL),
            ..LOWEST => Err(EPERM),
            _ if must_be_free && !self.space.is_free(range) => Err(EEXIST),
            _ => Ok(addr),
        }
    }

    /// Keeps the list of gaps true after an attempt to map or to unmap `range`, and gives its result.
    pub(super) fn note_change(
        &mut self,
        range: Range<u64>,
        is_mapped: bool,
        outcome: Result<(), AllocError>,
    ) -> Result<(), Errno> {
        match outcome {
            Ok(()) => self.gaps.note(range, is_mapped),
            Err(_) => self.gaps.forget(),
        }
        outcome.or(Err(ENOMEM))
    }

    pub(super) fn unmap(&mut self, range: Range<u64>) -> Result<(), Errno> {
        self.before_unmap(range.clone());
        let outcome = self.space.unmap(range.clone());
        self.note_change(range, false, outcome)
    }

    pub(super) fn munmap(&mut self, addr: u64, len: u64) -> Answer {
        let is_valid = addr.is_multiple_of(PAGE_SIZE) && len > 0;
        let range = pages(addr, len).filter(|_| is_valid).ok_or(EINVAL)?;
        self.unmap(range).and(Ok(0))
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
