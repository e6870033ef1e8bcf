//! A program's address space. Its page tables are the only record of it.
//!
//! A page is preserved before a table leads to it, and unpreserved after none does. So the tables
//! are sound at every instruction, whenever the kernel crashes.

use core::ops::Range;
use core::sync::atomic::{Ordering, compiler_fence};

use baton_kho::Outgoing;
use baton_mem::{AllocError, Block, Frame, Order, PAGE_SIZE};

use crate::format::ADDRESS;
use crate::host::Host;
use crate::region::bits::*;

/// The stack ends where the table starts, and grows as it is touched.
pub const STACK: Range<u64> = ADDRESS - (8 << 20)..ADDRESS;
pub const READ: u64 = 1;
pub const WRITE: u64 = 2;
pub const EXECUTE: u64 = 4;
/// The page is the program's. It has no frame until it may first be touched.
pub const MAPPED: u64 = 1 << 9;
/// Pages that programs leave for the kernel, beyond those that have to leave scratch at a load.
const SPARED_PAGES: u64 = 1024;

/// The address space of a program that no CPU is running.
pub struct Space<'a> {
    outgoing: &'a mut Outgoing,
    host: &'a mut dyn Host,
    /// The table of level 4.
    top: u64,
    /// How many pages the program has, and how many more it may take.
    pages: &'a mut u64,
    allowance: u64,
}

type Visit<'a, 'b> = &'a mut dyn FnMut(&mut Space<'b>, *mut u64) -> Result<(), AllocError>;

impl<'a> Space<'a> {
    /// The space whose root is `cr3`, or none yet if that is 0.
    ///
    /// # Safety
    /// 1. The tables are sound, they and their pages are preserved in `outgoing`, and nothing else
    ///    uses them meanwhile.
    pub unsafe fn new(
        outgoing: &'a mut Outgoing,
        host: &'a mut dyn Host,
        cr3: u64,
        levels: u32,
        pages: &'a mut u64,
    ) -> Self {
        let usage = outgoing.memory().usage(None);
        let allowance = usage.free.saturating_sub(usage.scratch + SPARED_PAGES);
        let mut space = Self { outgoing, host, top: cr3, pages, allowance };
        if levels == 5 && cr3 != 0 {
            space.top = space.table(cr3)[0] & FRAME;
        }
        space
    }

    pub fn host(&mut self) -> &mut dyn Host {
        self.host
    }

    /// Makes the root, with this entry for the runner, and returns its CR3.
    pub fn create(&mut self, (index, link): (usize, u64), levels: u32) -> Result<u64, AllocError> {
        let top = self.take_page()?;
        (self.top, self.table(top)[index]) = (top, link);
        if levels == 4 {
            return Ok(top);
        }
        let root = self.take_page();
        if root.is_err() {
            self.release(top);
        }
        let root = root?;
        self.table(root)[0] = top | LINK | USER;
        Ok(root)
    }

    /// Frees all of it.
    pub fn destroy(mut self, cr3: u64) {
        self.unmap(0..ADDRESS);
        if cr3 != self.top {
            self.release(cr3);
        }
        self.release(self.top);
    }

    fn table(&mut self, addr: u64) -> &mut [u64; 512] {
        // SAFETY: it is a page of this space.
        unsafe { &mut *self.outgoing.memory().ptr(addr).cast() }
    }

    fn take_page(&mut self) -> Result<u64, AllocError> {
        self.host.note_progress();
        self.allowance = self.allowance.checked_sub(1).ok_or(AllocError::OutOfMemory)?;
        let page = self.outgoing.memory().alloc_zeroed(Order::PAGE)?;
        // SAFETY: the page is new, and only `release` frees it.
        unsafe { self.outgoing.preserve_set(page.block().into()) }
            .map_err(|_| AllocError::OutOfMemory)?;
        *self.pages += 1;
        compiler_fence(Ordering::SeqCst);
        Ok(page.into_raw().frame().addr())
    }

    fn release(&mut self, addr: u64) {
        compiler_fence(Ordering::SeqCst);
        self.host.note_progress();
        if let Some(frame) = Frame::at(addr).filter(|_| addr != 0) {
            // SAFETY: it is a page of this space, to which no table leads any more.
            unsafe {
                self.outgoing.unpreserve_set(Block::around(frame, Order::PAGE).into());
                self.outgoing.memory().free(frame.span());
            }
            (*self.pages, self.allowance) = (self.pages.saturating_sub(1), self.allowance + 1);
        }
    }

    /// Shows `visit` the entry of each page of `range`, and frees the tables that end up empty. It
    /// makes the tables that are missing if it is to `create`, and else passes over them.
    fn walk(
        &mut self,
        table: u64,
        level: u32,
        range: Range<u64>,
        create: bool,
        visit: Visit<'_, 'a>,
    ) -> Result<(), AllocError> {
        let (step, mut addr) = (PAGE_SIZE << (9 * (level - 1)), range.start);
        while addr < range.end {
            let (index, end) =
                ((addr / step % 512) as usize, range.end.min((addr / step + 1) * step));
            if level == 1 {
                let entry = &raw mut self.table(table)[index];
                visit(self, entry)?;
            } else if create || self.table(table)[index] != 0 {
                if self.table(table)[index] == 0 {
                    self.table(table)[index] = self.take_page()? | LINK | USER;
                }
                self.host.note_progress();
                let child = self.table(table)[index] & FRAME;
                let outcome = self.walk(child, level - 1, addr..end, create, visit);
                if self.table(child).iter().all(|entry| *entry == 0) {
                    self.table(table)[index] = 0;
                    self.release(child);
                }
                outcome?;
            }
            addr = end;
        }
        Ok(())
    }

    /// Replaces each entry of `range` by what `change` makes of it. A frame that it loses is freed.
    fn rewrite(
        &mut self,
        range: Range<u64>,
        create: bool,
        change: &mut dyn FnMut(&mut Self, u64) -> Result<u64, AllocError>,
    ) -> Result<(), AllocError> {
        self.walk(self.top, 4, range.start..range.end.min(ADDRESS), create, &mut |space, entry| {
            // SAFETY: the walk gives an entry of one of this space's tables, which `change` leaves alone.
            let old = unsafe { *entry };
            let new = change(space, old)?;
            // SAFETY: as above.
            unsafe { *entry = new };
            if old & FRAME != new & FRAME {
                space.release(old & FRAME);
            }
            Ok(())
        })
    }

    /// How many pages of `range` are mapped.
    pub fn count(&mut self, range: Range<u64>) -> u64 {
        let mut count = 0;
        let _ = self.rewrite(range, false, &mut |_, entry| {
            count += u64::from(entry != 0);
            Ok(entry)
        });
        count
    }

    /// Gives each page of `range` this `access`, and maps those that are not. After a failure some are.
    pub fn map(&mut self, range: Range<u64>, access: u64) -> Result<(), AllocError> {
        let pages = (range.end - range.start) / PAGE_SIZE;
        if if access == 0 { pages / 512 } else { pages } > self.allowance + *self.pages {
            return Err(AllocError::OutOfMemory);
        }
        let bit = |wanted: u64, bit: u64| if access & wanted != 0 { bit } else { 0 };
        let flags = MAPPED
            | USER
            | USED
            | bit(!0, PRESENT)
            | bit(WRITE, WRITABLE)
            | (NO_EXECUTE ^ bit(EXECUTE, NO_EXECUTE));
        self.rewrite(range, true, &mut |space, entry| match entry & FRAME {
            0 if access != 0 => Ok(space.take_page()? | flags),
            frame => Ok(frame | flags),
        })
    }

    /// The same for a range that is free, and stays so after a failure.
    pub fn map_new(&mut self, range: Range<u64>, access: u64) -> Result<(), AllocError> {
        let outcome = self.map(range.clone(), access);
        if outcome.is_err() {
            self.unmap(range);
        }
        outcome
    }

    pub fn unmap(&mut self, range: Range<u64>) {
        let _ = self.rewrite(range, false, &mut |_, _| Ok(0));
    }

    fn entry(&mut self, addr: u64) -> u64 {
        let top = if addr < ADDRESS { self.top } else { 0 };
        let step = |entry: u64, level: u32| match entry & FRAME {
            0 => 0,
            table => self.table(table)[(addr >> (12 + 9 * level)) as usize % 512],
        };
        (0..4).rev().fold(top, step)
    }

    /// What the program may do with the page of `addr`.
    pub fn access(&mut self, addr: u64) -> u64 {
        let entry = self.entry(addr);
        let has = |bit: u64| u64::from(entry & bit != 0);
        has(PRESENT) * (READ + has(WRITABLE) * WRITE + (1 - has(NO_EXECUTE)) * EXECUTE)
    }

    /// Gives the stack the page of `addr`, and says whether that was all that was missing.
    pub fn grow_stack(&mut self, addr: u64) -> bool {
        let page = addr - addr % PAGE_SIZE;
        STACK.contains(&addr)
            && self.entry(addr) == 0
            && self.map_new(page..page + PAGE_SIZE, READ | WRITE).is_ok()
    }

    /// Shows `visit` the `len` bytes at `addr`, up to the first page to which the program lacks `access`.
    pub fn visit(
        &mut self,
        mut addr: u64,
        len: u64,
        access: u64,
        visit: &mut dyn FnMut(&mut dyn Host, &mut [u8]),
    ) -> Option<()> {
        let end = addr.checked_add(len)?;
        while addr < end {
            self.grow_stack(addr);
            (self.access(addr) & access == access).then_some(())?;
            let (start, len) = (
                (self.entry(addr) & FRAME) + addr % PAGE_SIZE,
                (end - addr).min(PAGE_SIZE - addr % PAGE_SIZE),
            );
            // SAFETY: the bytes lie in a page of this space.
            visit(self.host, unsafe {
                core::slice::from_raw_parts_mut(self.outgoing.memory().ptr(start), len as usize)
            });
            addr += len;
        }
        Some(())
    }

    pub fn read<const N: usize>(&mut self, addr: u64) -> Option<[u8; N]> {
        let (mut bytes, mut done) = ([0; N], 0);
        self.visit(addr, N as u64, READ, &mut |_, piece| {
            bytes[done..][..piece.len()].copy_from_slice(piece);
            done += piece.len();
        })?;
        Some(bytes)
    }

    pub fn write(&mut self, addr: u64, mut bytes: &[u8]) -> Option<()> {
        self.visit(addr, bytes.len() as u64, WRITE, &mut |_, piece| {
            piece.copy_from_slice(bytes.split_off(..piece.len()).unwrap_or_default())
        })
    }
}
