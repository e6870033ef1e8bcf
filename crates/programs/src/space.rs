//! A program's address space.
//!
//! Linux keeps a list of mappings beside the page tables. Here such a list would have to be handed
//! over and checked too, so the page tables are the only record. The rest of what a mapping is
//! goes into bits that the CPU ignores:
//!
//! | an entry | stands for |
//! | --- | --- |
//! | 0 | addresses that are not mapped |
//! | [`MAPPED`], with no frame | addresses that have no memory yet |
//! | [`MAPPED`], with a frame | a page |
//! | [`MAPPED`] and [`REGISTERS`] | a page of a device, which is no memory |
//! | any other | a table of the level below |
//!
//! An entry with no frame may stand at any level, so a terabyte without memory takes two entries.
//!
//! A page is preserved before any table leads to it, and is unpreserved only when none does. So the
//! next kernel finds sound tables, at whichever instruction this one crashes.

use core::ops::{ControlFlow, Range};

use baton_mem::{AllocError, PAGE_SIZE, progress};
use linux_raw_sys::general::{PROT_EXEC, PROT_READ, PROT_WRITE};

use crate::format::{ADDRESS, STACK};
use crate::page_source::{PageSource, commit};
use crate::region::bits::*;
use crate::region::{Region, TABLE_INDEX};

/// Nothing is mapped below this, so that a null pointer faults.
pub const LOWEST: u64 = 64 << 10;
/// `mmap` chooses addresses below this, which leaves a gap under the stack.
pub const MAPPINGS_END: u64 = STACK.start - (1 << 30);
pub const READ_WRITE: u32 = PROT_READ | PROT_WRITE;

/// The entry's addresses are mapped, whether or not they have memory.
pub const MAPPED: u64 = 1 << 9;
/// The entry has no frame yet, and gets one when the program touches its addresses.
pub const WANTS_FRAME: u64 = 1 << 10;
/// The entry gets its frame only when it is touched, and not when it is mapped or made accessible.
pub const ON_DEMAND: u64 = 1 << 11;
/// The entry's frame holds a device's registers. The five bits above this one are the index of the
/// special file that was mapped.
pub const REGISTERS: u64 = 1 << 52;
pub const REGISTER_BITS: u64 = (0x3f * REGISTERS) | UNCACHED;

/// When a mapping gets its memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backing {
    /// The mapping gets all its memory as soon as it is accessible, so that no page fault can lack
    /// any.
    Reserved,
    /// Each page gets its memory when the program first touches it.
    OnDemand,
}

/// What all pages of one mapping of memory have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Kind {
    pub access: u32,
    pub backing: Backing,
}

impl Kind {
    /// Returns `None` for an entry that is not mapped, or that maps a device.
    fn of(entry: u64) -> Option<Self> {
        let backing = if entry & ON_DEMAND != 0 { Backing::OnDemand } else { Backing::Reserved };
        (entry != 0 && entry & REGISTERS == 0).then(|| Self { access: access_of(entry), backing })
    }
}

/// What becomes of each entry of a range.
#[derive(Clone, Copy)]
enum Change {
    Unmap,
    /// An entry that is 0 gets this value, and the others stay.
    FillHoles(u64),
    Protect(u32),
    /// An entry that wants a frame gets one, unless it has any of the bits in `except`.
    Populate {
        except: u64,
    },
}

/// Why a page fault could not be resolved.
pub enum FaultError {
    Forbidden,
    OutOfMemory,
}

/// The address space of a program that no CPU is running.
pub struct Space<'a> {
    pub source: PageSource<'a>,
    /// Whether a page of the stack has been touched, for which there was no memory.
    pub lacks_stack: bool,
    /// Whether an entry has changed that a CPU may have cached.
    pub has_changed: bool,
    /// The physical address of the root table.
    pub cr3: u64,
    /// The table of level 4. With four levels that is the root, and with five its only child.
    top: u64,
}

/// Returns `entry` with the protection `access`, which is made of `PROT_` flags.
fn protected(entry: u64, access: u32) -> u64 {
    let reachable = if entry & FRAME == 0 { WANTS_FRAME } else { PRESENT };
    let bit = |wanted: u32, bit: u64| if access & wanted != 0 { bit } else { 0 };
    entry & (FRAME | ON_DEMAND | REGISTER_BITS)
        | (MAPPED | USER | USED)
        | bit(READ_WRITE | PROT_EXEC, reachable)
        | bit(PROT_WRITE, WRITABLE)
        | (NO_EXECUTE ^ bit(PROT_EXEC, NO_EXECUTE))
}

/// The reverse of [`protected`].
fn access_of(entry: u64) -> u32 {
    let write = if entry & WRITABLE != 0 { PROT_WRITE } else { 0 };
    let execute = if entry & NO_EXECUTE == 0 { PROT_EXEC } else { 0 };
    if entry & (PRESENT | WANTS_FRAME) != 0 { PROT_READ | write | execute } else { 0 }
}

/// The bits that mark an entry as mapping the registers of the process's `file`.
fn marks_of(file: usize) -> u64 {
    (2 * file as u64 + 1) * REGISTERS
}

/// How many bytes an entry of a table of this level stands for.
fn entry_size(level: u32) -> u64 {
    PAGE_SIZE << (9 * (level - 1))
}

impl<'a> Space<'a> {
    /// Opens the existing space whose root is `cr3`.
    ///
    /// # Safety
    /// 1. The tables are sound, and nothing else uses them meanwhile. They and their pages are
    ///    preserved in the handover of `source`.
    pub unsafe fn new(source: PageSource<'a>, cr3: u64, levels: u32) -> Self {
        let mut space = Self { source, lacks_stack: false, has_changed: false, cr3, top: cr3 };
        if levels == 5 {
            space.top = space.table(cr3)[0] & FRAME;
        }
        space
    }

    /// Makes a new space, which maps nothing but the table of `region`.
    pub fn create(mut source: PageSource<'a>, region: &Region) -> Result<Self, AllocError> {
        let top = source.alloc()?;
        let mut space = Self { source, lacks_stack: false, has_changed: false, cr3: top, top };
        space.table(top)[TABLE_INDEX] = region.link().1;
        if region.levels == 5 {
            match space.source.alloc() {
                Ok(root) => (space.cr3, space.table(root)[0]) = (root, top | LINK | USER),
                Err(error) => {
                    space.destroy();
                    return Err(error);
                }
            }
        }
        Ok(space)
    }

    /// Frees all pages and page tables of the space.
    pub fn destroy(mut self) {
        // Unmapping can fail only if it has to split an entry, and this range ends between two.
        let _ = self.unmap(0..ADDRESS);
        // SAFETY: these are the last pages of the space.
        unsafe {
            if self.cr3 != self.top {
                self.source.free(self.cr3);
            }
            self.source.free(self.top);
        }
    }

    fn table(&mut self, addr: u64) -> &mut [u64; 512] {
        // SAFETY: callers pass only page tables of this space, which is borrowed exclusively.
        unsafe { &mut *self.source.memory().ptr(addr).cast() }
    }

    /// Replaces an entry, and frees the page or the table that the old entry led to.
    fn set(&mut self, table: u64, index: usize, new: u64) {
        let entry = &mut self.table(table)[index];
        let old = *entry;
        commit(entry, new);
        self.has_changed |= old & PRESENT != 0 && old != new;
        if old & FRAME != new & FRAME && old & REGISTERS == 0 {
            // SAFETY: only the old entry led to the page. If the page is a table, it leads to no
            // other.
            unsafe { self.source.free(old & FRAME) };
        }
    }

    /// Applies `change` to the entries for `range` in `table` and below. It adds a table where the
    /// addresses of one entry come to differ, and removes one whose entries are all alike and have
    /// no frame. After a failure, only a part of `range` has changed.
    fn change(
        &mut self,
        table: u64,
        level: u32,
        range: Range<u64>,
        change: Change,
    ) -> Result<(), AllocError> {
        progress::note();
        let (step, mut addr) = (entry_size(level), range.start);
        while addr < range.end {
            let index = (addr / step % 512) as usize;
            let part = addr..range.end.min((addr / step + 1) * step);
            addr = part.end;
            let entry = self.table(table)[index];
            if level == 1 || entry & PRESENT == 0 {
                // This is what the entry becomes, if one entry can stand for the result.
                let new = match change {
                    Change::Unmap => Some(0),
                    Change::FillHoles(new) => Some(if entry == 0 { new } else { entry }),
                    Change::Protect(_) if entry == 0 => Some(0),
                    Change::Protect(access) => Some(protected(entry, access)),
                    Change::Populate { except }
                        if entry & (WANTS_FRAME | except) != WANTS_FRAME =>
                    {
                        Some(entry)
                    }
                    Change::Populate { .. } if level == 1 => {
                        Some(entry & !(FRAME | WANTS_FRAME) | PRESENT | self.source.alloc()?)
                    }
                    Change::Populate { .. } => None,
                };
                if let Some(new) = new.filter(|new| *new == entry || part.end - part.start == step)
                {
                    self.set(table, index, new);
                    continue;
                }
                // The entry's addresses are about to differ from each other, so they need a table.
                let child = self.source.alloc()?;
                self.table(child).fill(entry);
                self.set(table, index, child | LINK | USER);
            }
            let child = self.table(table)[index] & FRAME;
            let outcome = self.change(child, level - 1, part, change);
            let [first, rest @ ..] = &*self.table(child);
            let is_alike = first & FRAME == 0 && rest.iter().all(|entry| entry == first);
            if let Some(first) = is_alike.then_some(*first) {
                self.set(table, index, first);
            }
            outcome?;
        }
        Ok(())
    }

    fn change_all(&mut self, range: Range<u64>, change: Change) -> Result<(), AllocError> {
        self.change(self.top, 4, range.start..range.end.min(ADDRESS), change)
    }

    /// Calls `visit` with each part of `range` and the entry that stands for it, highest addresses
    /// first.
    fn walk_down<B>(
        &mut self,
        table: u64,
        level: u32,
        range: Range<u64>,
        visit: &mut impl FnMut(Range<u64>, u64) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        progress::note();
        let (step, mut end) = (entry_size(level), range.end.min(ADDRESS));
        while end > range.start {
            let part = range.start.max((end - 1) & !(step - 1))..end;
            end = part.start;
            match self.table(table)[(end >> step.trailing_zeros()) as usize % 512] {
                entry if level == 1 || entry & PRESENT == 0 => visit(part, entry)?,
                link => self.walk_down(link & FRAME, level - 1, part, visit)?,
            }
        }
        ControlFlow::Continue(())
    }

    /// Calls `visit` with each part of `range` and whether it is mapped, highest addresses first.
    pub fn walk_parts<B>(
        &mut self,
        range: Range<u64>,
        visit: &mut dyn FnMut(Range<u64>, bool) -> ControlFlow<B>,
    ) -> Option<B> {
        self.walk_down(self.top, 4, range, &mut |part, entry| visit(part, entry != 0)).break_value()
    }

    /// How many pages of `range` have an entry that is `wanted`.
    fn count(&mut self, range: Range<u64>, wanted: impl Fn(u64) -> bool) -> u64 {
        let mut pages = 0;
        let _: ControlFlow<()> = self.walk_down(self.top, 4, range, &mut |part, entry| {
            pages += if wanted(entry) { (part.end - part.start) / PAGE_SIZE } else { 0 };
            ControlFlow::Continue(())
        });
        pages
    }

    pub fn is_free(&mut self, range: Range<u64>) -> bool {
        self.count(range, |entry| entry != 0) == 0
    }

    pub fn is_mapped(&mut self, range: Range<u64>) -> bool {
        range.end <= ADDRESS && self.count(range, |entry| entry == 0) == 0
    }

    /// Fails unless the program may have this many more `pages`, and the page tables for them.
    fn check_room(&mut self, pages: u64) -> Result<(), AllocError> {
        let can = pages == 0 || pages + pages / 256 + 6 <= self.source.allowance();
        if can { Ok(()) } else { Err(AllocError::OutOfMemory) }
    }

    /// Maps those pages of `range` that are not mapped yet. After a failure, some of them may be
    /// mapped.
    pub fn fill(
        &mut self,
        range: Range<u64>,
        access: u32,
        backing: Backing,
    ) -> Result<(), AllocError> {
        let entry = protected(if backing == Backing::OnDemand { ON_DEMAND } else { 0 }, access);
        if entry & (WANTS_FRAME | ON_DEMAND) == WANTS_FRAME {
            let missing = self.count(range.clone(), |entry| entry == 0);
            self.check_room(missing)?;
        }
        self.change_all(range.clone(), Change::FillHoles(entry))?;
        self.change_all(range, Change::Populate { except: ON_DEMAND })
    }

    /// Maps `range` in place of whatever is there. Memory is checked first, so that a request that
    /// is too large leaves the old mapping alone.
    pub fn map(
        &mut self,
        range: Range<u64>,
        access: u32,
        backing: Backing,
    ) -> Result<(), AllocError> {
        if access != 0 && backing == Backing::Reserved {
            let missing = self.count(range.clone(), |entry| entry & FRAME == 0);
            self.check_room(missing)?;
        }
        self.unmap(range.clone())?;
        let outcome = self.fill(range.clone(), access, backing);
        if outcome.is_err() {
            let _ = self.unmap(range);
        }
        outcome
    }

    /// Maps the device registers at the physical address `addr`, in place of whatever is in
    /// `range`. They belong to the process's special `file`.
    pub fn map_registers(
        &mut self,
        range: Range<u64>,
        access: u32,
        addr: u64,
        file: usize,
    ) -> Result<(), AllocError> {
        self.unmap(range.clone())?;
        let outcome = range.clone().step_by(PAGE_SIZE as usize).try_for_each(|page| {
            let entry =
                protected((addr + (page - range.start)) | marks_of(file) | UNCACHED, access);
            self.change_all(page..page + PAGE_SIZE, Change::FillHoles(entry))
        });
        if outcome.is_err() {
            let _ = self.unmap(range);
        }
        outcome
    }

    pub fn has_registers_of(&mut self, file: usize) -> bool {
        self.count(0..ADDRESS, |entry| entry & REGISTER_BITS & !UNCACHED == marks_of(file)) > 0
    }

    /// Changes the protection of `range`, which is mapped, to `access`.
    pub fn protect(&mut self, range: Range<u64>, access: u32) -> Result<(), AllocError> {
        if access != 0 {
            let missing = self.count(range.clone(), |entry| entry & (FRAME | ON_DEMAND) == 0);
            self.check_room(missing)?;
        }
        self.change_all(range.clone(), Change::Protect(access))?;
        self.change_all(range, Change::Populate { except: ON_DEMAND })
    }

    /// Unmaps `range`. This can fail for lack of memory: cutting into a large mapping that has no
    /// frames takes new page tables.
    pub fn unmap(&mut self, range: Range<u64>) -> Result<(), AllocError> {
        self.change_all(range, Change::Unmap)
    }

    /// The entry that stands for `addr`.
    fn entry(&mut self, addr: u64) -> u64 {
        let mut entry = if addr < ADDRESS { self.top | PRESENT } else { 0 };
        for shift in [39, 30, 21, 12] {
            if entry & PRESENT != 0 {
                entry = self.table(entry & FRAME)[(addr >> shift) as usize % 512];
            }
        }
        entry
    }

    /// What the program may do with the page that holds `addr`, as `PROT_` flags.
    pub fn access(&mut self, addr: u64) -> u32 {
        access_of(self.entry(addr))
    }

    /// The kind of `range`, if all of it is memory of one kind. Linux would call that one mapping.
    pub fn kind_of(&mut self, range: Range<u64>) -> Option<Kind> {
        let kind = Kind::of(self.entry(range.start)).filter(|_| range.end <= ADDRESS)?;
        (self.count(range, |entry| Kind::of(entry) != Some(kind)) == 0).then_some(kind)
    }

    /// Copies each page of `from` that has memory to its place in the mapping that starts at `to`.
    /// Both are of this `kind`.
    pub fn copy_pages(
        &mut self,
        mut from: Range<u64>,
        to: u64,
        kind: Kind,
    ) -> Result<(), AllocError> {
        let with_frame = &mut |part: Range<u64>, entry: u64| match entry & FRAME {
            0 => ControlFlow::Continue(()),
            frame => ControlFlow::Break((part.start, frame)),
        };
        while let ControlFlow::Break((addr, frame)) =
            self.walk_down(self.top, 4, from.clone(), with_frame)
        {
            let target = to + (addr - from.start);
            if self.entry(target) & FRAME == 0 {
                // Only a page that is accessible can get a frame.
                for change in [
                    Change::Protect(PROT_READ),
                    Change::Populate { except: 0 },
                    Change::Protect(kind.access),
                ] {
                    self.change_all(target..target + PAGE_SIZE, change)?;
                }
            }
            let (memory, copy) = (self.source.memory(), self.entry(target) & FRAME);
            // SAFETY: both are pages of this space, which is borrowed exclusively.
            unsafe { core::ptr::copy(memory.ptr(frame), memory.ptr(copy), PAGE_SIZE as usize) };
            from.end = addr;
        }
        Ok(())
    }

    /// Resolves a page fault at `addr`, by giving that page the frame that it wants.
    pub fn fault_in(&mut self, addr: u64) -> Result<(), FaultError> {
        if self.entry(addr) & WANTS_FRAME == 0 {
            return Err(FaultError::Forbidden);
        }
        let page = addr - addr % PAGE_SIZE;
        let populate = |space: &mut Self| {
            space.change_all(page..page + PAGE_SIZE, Change::Populate { except: 0 })
        };
        let is_stack = STACK.contains(&addr);
        let outcome = if is_stack { self.with_reserve(populate) } else { populate(self) };
        self.lacks_stack |= is_stack && outcome.is_err();
        outcome.map_err(|_| FaultError::OutOfMemory)
    }

    /// Does `work` that the program cannot go on without, so its pages may come from the reserve.
    pub fn with_reserve<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.source.may_use_reserve = true;
        let outcome = work(self);
        self.source.may_use_reserve = false;
        outcome
    }

    /// The physical address of the page that holds `addr`, if that page is RAM and allows `access`.
    /// A page that wants a frame gets one.
    pub fn frame(&mut self, addr: u64, access: u32) -> Option<u64> {
        let mut entry = self.entry(addr);
        if entry & WANTS_FRAME != 0 {
            self.fault_in(addr).ok()?;
            entry = self.entry(addr);
        }
        let needed = if access & PROT_WRITE != 0 { PRESENT | WRITABLE } else { PRESENT };
        (entry & (needed | REGISTERS) == needed).then_some(entry & FRAME)
    }
}
