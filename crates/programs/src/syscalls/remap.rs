//! `mremap`, which changes the size or the place of a mapping.
//!
//! A mapping that moves is copied. If its pages moved instead, a crash in the middle would leave some
//! of them in two places or in none, and the next kernel would have to refuse all programs.

use core::ops::Range;

use baton_mem::PAGE_SIZE;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::{MREMAP_FIXED, MREMAP_MAYMOVE};

use super::memory::pages;
use super::{Answer, Errno};
use crate::caller::Caller;
use crate::format::ADDRESS;
use crate::space::Kind;

impl Caller<'_, '_> {
    pub(super) fn mremap(
        &mut self,
        addr: u64,
        old_len: u64,
        len: u64,
        flags: u64,
        target: u64,
    ) -> Answer {
        let is_fixed = flags == u64::from(MREMAP_MAYMOVE | MREMAP_FIXED);
        let may_move = flags == u64::from(MREMAP_MAYMOVE);
        let [old_len, len] = [old_len, len].map(|len| pages(0, len).map_or(0, |range| range.end));
        if !(flags == 0 || may_move || is_fixed)
            || !addr.is_multiple_of(PAGE_SIZE)
            || len == 0
            || old_len == 0
        {
            return Err(EINVAL);
        }
        pages(addr, old_len).filter(|old| old.end <= ADDRESS).ok_or(EINVAL)?;
        let kept = pages(addr, old_len.min(len)).ok_or(EFAULT)?;
        let kind = self.space.kind_of(kept.clone()).ok_or(EFAULT)?;
        let start = if is_fixed {
            if target < addr + old_len && addr < target.saturating_add(len) {
                return Err(EINVAL);
            }
            self.check_fixed(target, len, false)?
        } else if len <= old_len {
            return self.unmap(kept.end..addr + old_len).and(Ok(addr));
        } else if self.check_fixed(kept.end, len - old_len, true).is_ok() {
            return self.map_like(kept.end..addr + len, kind).and(Ok(addr));
        } else if may_move {
            self.gaps.find(self.space, len).ok_or(ENOMEM)?
        } else {
            return Err(ENOMEM);
        };
        self.map_like(start..start + len, kind)?;
        if self.space.copy_pages(kept, start, kind).is_err() {
            return self.unmap(start..start + len).and(Err(ENOMEM));
        }
        self.unmap(addr..addr + old_len).and(Ok(start))
    }

    fn map_like(&mut self, range: Range<u64>, kind: Kind) -> Result<(), Errno> {
        self.before_unmap(range.clone());
        let outcome = self.space.map(range.clone(), kind.access, kind.backing);
        self.note_change(range, true, outcome)
    }
}
