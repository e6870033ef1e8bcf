//! Answering one trap, and ending a program.
//!
//! A slot holds only physical addresses. This file turns them into references to the program's page
//! tables, its extra page and its held output, so that the system calls themselves need no unsafe
//! code. That is sound only for a slot that owns its pages, and with the handover in which those
//! are preserved. The callers check both.

use baton_kho::Outgoing;

use crate::caller::{Caller, report};
use crate::clock::Clock;
use crate::format::state::ENDED;
use crate::format::{Context, Program, STACK};
use crate::host::Host;
use crate::next::{End, INVALID_OPCODE, Next, PAGE_FAULT};
use crate::page_source::{PageSource, commit};
use crate::process_extra::ProcessExtra;
use crate::programs::OpenTable;
use crate::slot_pages::{ensure_extra, output, page};
use crate::space::{FaultError, Space};
use crate::syscalls;

impl OpenTable {
    /// Answers the trap of the program in `slot`, which is `SERVING`.
    pub fn answer_trap(
        &mut self,
        slot: usize,
        outgoing: &mut Outgoing,
        host: &mut dyn Host,
    ) -> Next {
        let Self { region, reserve, gaps, .. } = self;
        let (levels, clock, memory) =
            (region.levels, Clock::of(region.shared()), outgoing.memory());
        let (Program { context, process }, others) = region.program_and_others(slot);
        let source = PageSource::new(outgoing, reserve, process.pages);
        // SAFETY: this kernel has made or checked the tables, and no CPU runs the program.
        let mut space = unsafe { Space::new(source, context.cr3, levels) };
        // If memory is too short for the extra page, the trap waits until some has been freed.
        let _ = ensure_extra(process, &mut space);
        let mut next = Next::Later;
        // SAFETY: the pages are this program's, and only the kernel touches them.
        if let Some(extra) = unsafe { page::<ProcessExtra>(memory, process.extra) } {
            let start = host.ticks();
            // The page for held output is allocated early, since memory may be full by the time it
            // is needed.
            if extra.held_output == 0 {
                let addr = space.with_reserve(|space| space.source.alloc());
                commit(&mut extra.held_output, addr.unwrap_or(0));
            }
            next = Caller {
                context,
                process,
                // SAFETY: this page too is the program's, and only the kernel touches it.
                held: unsafe { page(memory, extra.held_output) },
                extra,
                space: &mut space,
                gaps: &mut gaps[slot],
                host,
                clock,
                others,
                next: Next::Run,
            }
            .answer();
            extra.system_ticks = extra.system_ticks.wrapping_add(host.ticks().wrapping_sub(start));
            extra.peak_pages = extra.peak_pages.max(space.source.pages);
        }
        process.pages = space.source.pages;
        if space.has_changed {
            region.outdate_translations(slot);
        }
        next
    }

    /// Ends the program in `slot`, which is `SERVING`, and frees its pages. The slot stays in use,
    /// for the exit status.
    pub fn end(&mut self, slot: usize, cause: End, outgoing: &mut Outgoing, host: &mut dyn Host) {
        let Self { region, reserve, owns_pages, gaps, .. } = self;
        let (levels, memory) = (region.levels, outgoing.memory());
        let Program { context, process } = region.program(slot);
        output(process, memory).flush(host);
        // An exit or a `kill` is no surprise to the user, so only the other causes are printed.
        if !matches!(cause, End::Exit(_) | End::Killed) {
            report(process, host, &format_args!("is ended: {cause}"));
        }
        if let Some(driver) = host.driver() {
            driver.before_end(process.id);
        }
        (process.outcome, process.pages) = (cause.status().into(), 0);
        let (cr3, extra) = (context.cr3, process.extra);
        // The state changes first, so that the kernel after a crash follows no pointer to a free
        // page.
        region.set_state(slot, ENDED);
        owns_pages[slot] = false;
        gaps[slot].forget();
        region.await_departure(slot, host);
        let mut source = PageSource::new(outgoing, reserve, 0);
        // SAFETY: this kernel has made or checked all these pages, and the program will never run
        // again.
        unsafe {
            source.free(page::<ProcessExtra>(memory, extra).map_or(0, |extra| extra.held_output));
            source.free(extra);
            Space::new(source, cr3, levels).destroy();
        }
        outgoing.trim();
        reserve.top_up(memory);
    }
}

impl Caller<'_, '_> {
    fn answer(mut self) -> Next {
        const SYSCALL: [u8; 2] = [0x0f, 0x05];
        let Context { vector, rip, cr2: addr, .. } = *self.context;
        match vector {
            // The `syscall` instruction is left turned off, so it faults like any invalid one, and
            // the runner needs only one way in.
            INVALID_OPCODE if self.space.read(rip) == Some(SYSCALL) => syscalls::run(&mut self),
            PAGE_FAULT => match self.space.fault_in(addr) {
                Ok(()) => Next::Run,
                Err(FaultError::Forbidden) => Next::End(End::Exception { vector, rip, addr }),
                Err(FaultError::OutOfMemory) if STACK.contains(&addr) => self.wait_for_memory(),
                Err(FaultError::OutOfMemory) => Next::End(End::OutOfMemory),
            },
            32..Context::BROKEN => Next::Run,
            Context::BROKEN => Next::End(End::Lost),
            _ => Next::End(End::Exception { vector, rip, addr }),
        }
    }
}
