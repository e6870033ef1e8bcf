//! Access to the [`Table`] while other CPUs are using it.
//!
//! A plain reference to the whole table would promise that nobody else writes to it. So [`Region`]
//! holds only its address, and hands out references to single parts: those that consist of atomics,
//! and those that no other CPU can touch at the moment.

use core::mem::offset_of;
use core::sync::atomic::Ordering::SeqCst;

use baton_kho::Checksum;
use baton_mem::{Frame, Memory, PAGE_SIZE, Span};
use zerocopy::IntoBytes;

use crate::format::{
    ADDRESS, APIC_OFFSET, Blob, Cpu, Fixed, MAX_CPUS, MAX_PROGRAMS, Process, Program, Shared,
    SharedAdditions, Table, state,
};

/// The bits of an entry of a page table. `USED` is the accessed and the dirty bit. They are set
/// from the start, so that no CPU ever writes to a page table. `LINK` is the flags of an entry that
/// leads to another table.
pub(crate) mod bits {
    pub const PRESENT: u64 = 1;
    pub const WRITABLE: u64 = 1 << 1;
    pub const USER: u64 = 1 << 2;
    pub const UNCACHED: u64 = 1 << 4;
    pub const USED: u64 = 0x60;
    pub const NO_EXECUTE: u64 = 1 << 63;
    pub const FRAME: u64 = 0x000f_ffff_ffff_f000;
    pub const LINK: u64 = PRESENT | WRITABLE | 0x20;
}

/// The index of [`ADDRESS`] in a table of level 4.
pub(crate) const TABLE_INDEX: usize = (ADDRESS >> 39) as usize;

/// The physical address of the page table of this `level` that maps the [`Table`], which lies at
/// `table`.
pub(crate) fn runner_table(table: u64, level: u32) -> u64 {
    table + offset_of!(Fixed, tables) as u64 + u64::from(level - 1) * PAGE_SIZE
}

/// A view of a [`Table`] that other CPUs may be using. It does not own the table's pages.
pub struct Region {
    memory: &'static Memory,
    span: Span,
    pub(crate) levels: u32,
}

impl Region {
    /// # Safety
    /// 1. `span` has the size of a [`Table`], and stays the caller's for as long as the region is
    ///    used.
    pub(crate) unsafe fn new(memory: &'static Memory, span: Span, levels: u32) -> Self {
        Self { memory, span, levels }
    }

    fn table(&self) -> *mut Table {
        self.memory.ptr(self.span.addr()).cast()
    }

    /// Builds the page tables in a table of zeros that no CPU uses yet, and returns the table's
    /// blob. `install` writes the runner.
    pub(crate) fn set_up(&mut self, apic: Frame, install: &dyn Fn(&mut Fixed)) -> Blob {
        use bits::*;
        // SAFETY: no other CPU knows of the table yet, and any bytes are a valid `Fixed`.
        let (fixed, start) = (unsafe { &mut (*self.table()).fixed }, self.span.addr());
        let offsets = (0..self.span.bytes()).step_by(PAGE_SIZE as usize);
        for (entry, offset) in fixed.tables[0].iter_mut().zip(offsets) {
            let access = match offset as usize {
                0 => 0,
                offset if offset < size_of::<Fixed>() => NO_EXECUTE,
                _ => WRITABLE | NO_EXECUTE,
            };
            *entry = (start + offset) | PRESENT | USED | access;
        }
        fixed.tables[0][(APIC_OFFSET / PAGE_SIZE) as usize] =
            apic.addr() | PRESENT | USED | WRITABLE | UNCACHED | NO_EXECUTE;
        for level in 1..5 {
            fixed.tables[level as usize][if level == 3 { TABLE_INDEX } else { 0 }] =
                runner_table(start, level) | LINK;
        }
        self.shared().idle_root.store(runner_table(start, self.levels), SeqCst);
        self.install(install)
    }

    /// Lets `install` write the runner, which no CPU is using, and returns the table's blob.
    pub(crate) fn install(&mut self, install: &dyn Fn(&mut Fixed)) -> Blob {
        // SAFETY: the other CPUs are stopped, and any bytes are a valid `Fixed`.
        let fixed = unsafe { &mut (*self.table()).fixed };
        install(fixed);
        Blob {
            levels: self.levels.into(),
            table: self.span.addr().into(),
            checksum: Checksum::of(fixed.as_bytes()).into(),
        }
    }

    /// The index and the value of the entry with which a page table of level 4 maps the table.
    pub fn link(&self) -> (usize, u64) {
        (TABLE_INDEX, runner_table(self.span.addr(), 3) | bits::LINK)
    }

    /// The part of the table that all CPUs read and write.
    pub fn shared(&self) -> &Shared {
        // SAFETY: all fields are atomics, so other CPUs may write them meanwhile.
        unsafe { &(*self.table()).shared }
    }

    /// What later releases have added to [`Self::shared`].
    pub fn additions(&self) -> &SharedAdditions {
        let offset = offset_of!(Table, shared) + SharedAdditions::OFFSET;
        // SAFETY: they lie in the padding of `Shared`, and all fields are atomics.
        unsafe { &*self.table().byte_add(offset).cast() }
    }

    /// The page of the CPU with this `number`. The kernel's CPU has the number 0.
    pub fn cpu(&self, number: usize) -> &Cpu {
        // SAFETY: all fields are atomics, and the CPU's stacks lie in the padding, which is not
        // read.
        unsafe { &(*self.table()).cpus[number] }
    }

    /// The pages of the other CPUs that have been started.
    pub fn other_cpus(&self) -> impl Iterator<Item = &Cpu> {
        let count = self.shared().other_cpus.load(SeqCst) as usize;
        (1..MAX_CPUS).take(count).map(|number| self.cpu(number))
    }

    pub(crate) fn state(&self, slot: usize) -> u64 {
        self.shared().states[slot].load(SeqCst)
    }

    pub(crate) fn set_state(&self, slot: usize, state: u64) {
        self.shared().states[slot].store(state, SeqCst);
    }

    pub(crate) fn process(&self, slot: usize) -> &Process {
        // SAFETY: the runner never touches a `Process`, and any bytes are a valid one.
        unsafe { &(*self.table()).programs[slot].process }
    }

    pub(crate) fn process_mut(&mut self, slot: usize) -> &mut Process {
        // SAFETY: the runner never touches a `Process`, and `self` is borrowed exclusively.
        unsafe { &mut (*self.table()).programs[slot].process }
    }

    /// The whole of a slot, with its registers. It panics if a CPU is running the program, or could
    /// take it at any moment.
    pub(crate) fn program(&mut self, slot: usize) -> &mut Program {
        assert!(
            !matches!(self.state(slot), state::READY | state::RUNNING),
            "a CPU may be using the slot"
        );
        // SAFETY: a CPU takes only a ready slot, and making one ready takes a borrow of `self`.
        unsafe { &mut (*self.table()).programs[slot] }
    }

    /// The result of [`Self::program`], together with a view of all other slots.
    pub(crate) fn program_and_others(&mut self, slot: usize) -> (&mut Program, OtherSlots) {
        let others = OtherSlots { view: Self { ..*self }, slot };
        (self.program(slot), others)
    }
}

/// A view of all slots but one, so that the remaining slot can be borrowed mutably meanwhile.
pub(crate) struct OtherSlots {
    view: Region,
    slot: usize,
}

impl OtherSlots {
    /// The ids of the other programs.
    pub fn ids(&self) -> impl Iterator<Item = u64> {
        let slots = (0..MAX_PROGRAMS).filter(|slot| *slot != self.slot);
        let used = slots.filter(|slot| self.view.state(*slot) != state::FREE);
        used.map(|slot| self.view.process(slot).id)
    }

    pub fn has(&self, id: u64) -> bool {
        self.ids().any(|other| other == id)
    }

    /// How many CPUs there are beside the kernel's.
    pub fn cpus(&self) -> usize {
        self.view.other_cpus().count()
    }
}
