//! `brk`, and anonymous `mmap`. Memory is there from the call on, so that none runs out at a fault.

use core::ops::Range;

use baton_mem::PAGE_SIZE;

use super::{Answer, Call, EINVAL, ENOMEM, Errno};
use crate::format::ADDRESS;
use crate::space::{EXECUTE, READ, WRITE};

const EEXIST: Errno = Errno(17);
const ENODEV: Errno = Errno(19);
const FIXED: u64 = 0x10;
const ANONYMOUS: u64 = 0x20;
const FIXED_IF_FREE: u64 = 0x10_0000;

fn pages(addr: u64, len: u64) -> Result<Range<u64>, Errno> {
    if !addr.is_multiple_of(PAGE_SIZE) || len == 0 {
        return Err(EINVAL);
    }
    let end = len.checked_next_multiple_of(PAGE_SIZE).and_then(|len| addr.checked_add(len));
    Ok(addr..end.filter(|end| addr > 0 && *end <= ADDRESS).ok_or(ENOMEM)?)
}

impl Call<'_, '_> {
    pub(super) fn brk(&mut self, wanted: u64) -> u64 {
        if (self.process.brk_start..ADDRESS).contains(&wanted) {
            let [old, new] =
                [self.process.brk.min(ADDRESS), wanted].map(|end| end.next_multiple_of(PAGE_SIZE));
            self.space.unmap(new..old);
            if new <= old
                || (self.space.count(old..new) == 0
                    && self.space.map_new(old..new, READ | WRITE).is_ok())
            {
                self.process.brk = wanted;
            }
        }
        self.process.brk
    }

    pub(super) fn mmap(&mut self, addr: u64, len: u64, access: u64, flags: u64) -> Answer {
        if flags & ANONYMOUS == 0 {
            return Err(ENODEV);
        }
        let is_fixed = flags & (FIXED | FIXED_IF_FREE) != 0;
        let range = if is_fixed {
            pages(addr, len)?
        } else {
            self.find_room(pages(PAGE_SIZE, len)?.end - PAGE_SIZE)?
        };
        if flags & FIXED_IF_FREE != 0 && self.space.count(range.clone()) > 0 {
            return Err(EEXIST);
        }
        self.space.unmap(range.clone());
        self.space.map_new(range.clone(), access & (READ | WRITE | EXECUTE)).map_err(|_| ENOMEM)?;
        if !is_fixed {
            self.process.mapped_from = range.start;
        }
        Ok(range.start)
    }

    /// Addresses are plentiful, so it goes on below the last mapping and looks for no gap above.
    fn find_room(&mut self, len: u64) -> Result<Range<u64>, Errno> {
        let (mut end, mut step) = (self.process.mapped_from, len);
        loop {
            let range = pages(end.checked_sub(len).ok_or(ENOMEM)?, len)?;
            if self.space.count(range.clone()) == 0 {
                return Ok(range);
            }
            // Ever larger steps, since what is in the way may be vast.
            (end, step) = (end.saturating_sub(step), step.saturating_mul(2));
        }
    }

    pub(super) fn munmap(&mut self, addr: u64, len: u64) -> Answer {
        let range = pages(addr, len).map_err(|_| EINVAL)?;
        if range.start == self.process.mapped_from
            && self.space.count(range.clone()) * PAGE_SIZE >= len
        {
            self.process.mapped_from = range.end;
        }
        self.space.unmap(range);
        Ok(0)
    }

    pub(super) fn mprotect(&mut self, addr: u64, len: u64, access: u64) -> Answer {
        if len > 0 {
            let range = pages(addr, len)?;
            if self.space.count(range.clone()) * PAGE_SIZE < len {
                return Err(ENOMEM);
            }
            self.space.map(range, access & (READ | WRITE | EXECUTE)).map_err(|_| ENOMEM)?;
        }
        Ok(0)
    }
}
