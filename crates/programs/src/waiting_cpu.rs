//! A CPU that waits for the answer to a trap without leaving the program's address space.
//!
//! Each change of address space empties the CPU's cache of translations, and two such changes are
//! most of what a system call costs. So the runner may stay where it is for a short time, and go
//! straight back to the program when the answer comes. It runs no code of the program meanwhile. The
//! kernel has two duties for that: it says when a mapping has changed, and it frees no root table
//! that a CPU is still using.
#![forbid(unsafe_code)]

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use baton_mem::progress;

use crate::format::waiting;
use crate::host::Host;
use crate::region::Region;

/// A CPU leaves within a millisecond, unless the host has taken it away.
const PATIENCE_MS: u64 = 20_000;

impl Region {
    /// The word [`waiting`] of each CPU that last ran `slot`.
    fn waiting_for(&self, slot: usize) -> impl Iterator<Item = &AtomicU64> {
        let cpus = (1..).zip(self.other_cpus());
        let last = cpus.filter(move |(_, cpu)| cpu.slot.load(SeqCst) == slot as u64);
        last.map(|(number, _)| &self.additions().waiting[number])
    }

    /// Whether a CPU is waiting for the answer to the trap in `slot`, and so needs no interrupt.
    pub fn is_awaited(&self, slot: usize) -> bool {
        self.waiting_for(slot).any(|word| word.load(SeqCst) != waiting::NO)
    }

    /// Makes each CPU that waits for `slot` drop its translations before it runs the program again.
    pub fn outdate_translations(&self, slot: usize) {
        for word in self.waiting_for(slot) {
            _ = word.compare_exchange(waiting::YES, waiting::OUTDATED, SeqCst, SeqCst);
        }
    }

    /// Waits until no CPU is in the address space of `slot`, whose program has ended.
    pub(crate) fn await_departure(&self, slot: usize, host: &dyn Host) {
        let patience = self.shared().ticks_per_ms.load(SeqCst).saturating_mul(PATIENCE_MS);
        let start = host.ticks();
        while self.is_awaited(slot) && host.ticks().wrapping_sub(start) < patience {
            progress::note();
        }
    }
}
