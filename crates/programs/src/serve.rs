//! Finding the programs that need the kernel.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use baton_kho::Outgoing;

use crate::clock::Clock;
use crate::format::MAX_PROGRAMS;
use crate::format::state::*;
use crate::host::Host;
use crate::next::{End, Next};
use crate::programs::Programs;
use crate::trap::output;

impl Programs {
    /// Answers each trap that waits, and wakes the programs whose time has come.
    pub fn serve(&mut self, outgoing: &mut Outgoing, host: &mut dyn Host) {
        let Some(now) = self.region().map(|region| Clock::of(region.shared()).nanos(host.ticks()))
        else {
            return;
        };
        let releases_output = self.may_hold_output && !host.is_typing();
        self.may_hold_output = host.is_typing();
        for slot in 0..MAX_PROGRAMS {
            let Some(table) = &mut self.table else { return };
            let region = &mut table.region;
            let state = region.state(slot);
            if releases_output && !matches!(state, FREE | ENDED) {
                output(region.process_mut(slot), outgoing.memory()).release(host);
            }
            match state {
                SLEEPING if region.process(slot).outcome <= now => region.set_state(slot, READY),
                TRAPPED => _ = self.serve_slot(slot, outgoing, host),
                // Only a crash of the kernel or the runner, or a stopped CPU, leaves a slot like this.
                SERVING if !host.is_typing() => table.end(slot, End::Lost, outgoing, host),
                _ => {}
            }
        }
    }

    /// The first slot after `last` whose trap waits.
    pub fn next_trap(&self, last: usize) -> Option<usize> {
        let states = &self.region()?.shared().states;
        let (before, after) = states.split_at((last + 1) % MAX_PROGRAMS);
        let find =
            |states: &[AtomicU64]| states.iter().position(|state| state.load(SeqCst) == TRAPPED);
        find(after).map(|at| before.len() + at).or_else(|| find(before))
    }

    /// Answers the trap in `slot`, and says whether there was one that lets the program run on.
    pub fn serve_slot(
        &mut self,
        slot: usize,
        outgoing: &mut Outgoing,
        host: &mut dyn Host,
    ) -> bool {
        let Some(table) = self.table.as_mut().filter(|table| table.kept.is_preserved()) else {
            return false;
        };
        if slot >= MAX_PROGRAMS || table.region.state(slot) != TRAPPED {
            return false;
        }
        table.region.set_state(slot, SERVING);
        self.may_hold_output |= host.is_typing();
        let next = table.answer_trap(slot, outgoing, host);
        match next {
            Next::Run | Next::Again => table.region.set_state(slot, READY),
            Next::SleepUntil(time) => {
                table.region.process_mut(slot).outcome = time;
                table.region.set_state(slot, SLEEPING);
            }
            // An end prints, and that can wait at no cost to the program.
            Next::End(cause) if !host.is_typing() => table.end(slot, cause, outgoing, host),
            Next::End(_) | Next::Later => table.region.set_state(slot, TRAPPED),
        }
        matches!(next, Next::Run | Next::Again)
    }
}
