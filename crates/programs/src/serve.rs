//! Finding the programs that need the kernel.
//!
//! A CPU that runs programs never calls the kernel, because during a hop there is none. It marks
//! the slot as `TRAPPED` and goes on with another program. The kernel looks for such slots whenever
//! it has time.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use baton_kho::Outgoing;

use crate::clock::Clock;
use crate::format::state::*;
use crate::host::Host;
use crate::next::{End, Next};
use crate::programs::{OpenTable, Programs};
use crate::slot_pages::output;

impl Programs {
    /// Answers each trap that waits, wakes the programs whose sleep is over, and prints held
    /// output. Nothing happens unless the programs are preserved in `outgoing`.
    pub fn serve(&mut self, outgoing: &mut Outgoing, host: &mut dyn Host) {
        let handover = Some(outgoing.id());
        let Some(table) = self.table.as_mut().filter(|it| it.handover == handover) else { return };
        let now = Clock::of(table.region.shared()).nanos(host.ticks());
        let releases_output = table.may_hold_output && !host.is_typing();
        table.may_hold_output = host.is_typing();
        for slot in 0..table.gaps.len() {
            if !table.owns_pages[slot] {
                continue;
            }
            let region = &mut table.region;
            let state = region.state(slot);
            if releases_output {
                output(region.process_mut(slot), outgoing.memory()).release(host);
            }
            match state {
                SLEEPING if region.process(slot).outcome <= now => region.set_state(slot, READY),
                TRAPPED => _ = table.serve_trap(slot, outgoing, host),
                // No trap is being answered here, so a crash or a stopped CPU has left the slot
                // like this.
                SERVING if !host.is_typing() => table.end(slot, End::Lost, outgoing, host),
                _ => {}
            }
        }
    }

    /// The first slot after `last` in which a trap waits. The search wraps around.
    pub fn next_trap(&self, last: usize) -> Option<usize> {
        let states = &self.region()?.shared().states[..self.table.as_ref()?.gaps.len()];
        let (before, after) = states.split_at(last.saturating_add(1).min(states.len()));
        let find =
            |states: &[AtomicU64]| states.iter().position(|state| state.load(SeqCst) == TRAPPED);
        find(after).map(|at| before.len() + at).or_else(|| find(before))
    }

    /// Answers the trap in `slot`, and says whether there was one and the program can run on.
    /// Nothing happens unless the programs are preserved in `outgoing`.
    pub fn serve_slot(
        &mut self,
        slot: usize,
        outgoing: &mut Outgoing,
        host: &mut dyn Host,
    ) -> bool {
        let table = self.table.as_mut().filter(|table| table.handover == Some(outgoing.id()));
        table.is_some_and(|table| table.serve_trap(slot, outgoing, host))
    }
}

impl OpenTable {
    /// Answers the trap that waits in `slot`, if one does, and says whether the program can run on.
    fn serve_trap(&mut self, slot: usize, outgoing: &mut Outgoing, host: &mut dyn Host) -> bool {
        if self.owns_pages.get(slot) != Some(&true) || self.region.state(slot) != TRAPPED {
            return false;
        }
        self.region.set_state(slot, SERVING);
        self.may_hold_output |= host.is_typing();
        let next = self.answer_trap(slot, outgoing, host);
        match next {
            Next::Run | Next::Again => self.region.set_state(slot, READY),
            Next::SleepUntil(time) => {
                self.region.process_mut(slot).outcome = time;
                self.region.set_state(slot, SLEEPING);
            }
            // Ending a program prints, which would break up a line that is being typed. The trap
            // stays until the typing is over, and that costs the program nothing.
            Next::End(cause) if !host.is_typing() => self.end(slot, cause, outgoing, host),
            Next::End(_) | Next::Later => self.region.set_state(slot, TRAPPED),
        }
        matches!(next, Next::Run | Next::Again)
    }
}
