//! Answering one trap, and ending a program.

use baton_kho::Outgoing;
use baton_mem::{AllocError, Memory};
use zerocopy::FromBytes;

use crate::annex::Annex;
use crate::caller::{Caller, report};
use crate::clock::Clock;
use crate::format::state::ENDED;
use crate::format::{Context, Process, Program, STACK};
use crate::host::Host;
use crate::next::{End, INVALID_OPCODE, Next, PAGE_FAULT};
use crate::output::Output;
use crate::region::Region;
use crate::space::{Backing, READ_WRITE, Space, Untouchable};
use crate::supply::{Reserve, Supply};
use crate::syscalls;

/// The content of the page at `addr`, unless that is 0.
///
/// # Safety
/// 1. It is an annex, or a page that an annex leads to, and nothing else refers to it during `'a`.
unsafe fn page<'a, T: FromBytes>(memory: &Memory, addr: u64) -> Option<&'a mut T> {
    // SAFETY: any bytes are a `T`, and the caller vouches for the rest.
    (addr != 0).then(|| unsafe { &mut *memory.ptr(addr).cast() })
}

/// Gives a program its annex, and the parts of its stack that it has not touched, if it lacks them.
pub fn furnish(process: &mut Process, space: &mut Space<'_>) -> Result<(), AllocError> {
    if process.annex != 0 {
        return Ok(());
    }
    let addr = space.urgently(|space| {
        space.fill(STACK, READ_WRITE, Backing::OnDemand)?;
        space.supply.take()
    })?;
    // SAFETY: the page is new.
    if let Some(annex) = unsafe { page::<Annex>(space.supply.memory(), addr) } {
        annex.furnish(process);
    }
    process.annex = addr;
    Ok(())
}

pub fn output<'a>(process: &'a mut Process, memory: &Memory) -> Output<'a> {
    // SAFETY: the pages are this program's, which is borrowed exclusively.
    let held = unsafe {
        page::<Annex>(memory, process.annex).and_then(|annex| page(memory, annex.held_output))
    };
    Output { process, held }
}

pub fn answer_trap(
    region: &mut Region,
    slot: usize,
    outgoing: &mut Outgoing,
    reserve: &mut Reserve,
    host: &mut dyn Host,
) -> Next {
    let (levels, clock, memory) = (region.levels, Clock::of(region.shared()), outgoing.memory());
    let (Program { context, process }, others) = region.program_and_others(slot);
    let supply = Supply::new(outgoing, reserve, process.pages);
    // SAFETY: this kernel has made or checked the tables, and no CPU runs the program.
    let mut space = unsafe { Space::new(supply, context.cr3, levels) };
    // If memory is too short for this, the program has no annex and waits.
    let _ = furnish(process, &mut space);
    let mut next = Next::Later;
    // SAFETY: the pages are this program's, and only the kernel touches them.
    if let Some(annex) = unsafe { page::<Annex>(memory, process.annex) } {
        let start = host.ticks();
        // It is taken early, since memory may be full by the time that somebody types.
        if annex.held_output == 0 {
            annex.held_output = space.urgently(|space| space.supply.take()).unwrap_or(0);
        }
        next = Caller {
            context,
            process,
            // SAFETY: as above.
            held: unsafe { page(memory, annex.held_output) },
            annex,
            space: &mut space,
            host,
            clock,
            others,
            next: Next::Run,
        }
        .answer();
        annex.system_ticks = annex.system_ticks.wrapping_add(host.ticks().wrapping_sub(start));
        annex.peak_pages = annex.peak_pages.max(space.supply.pages);
    }
    process.pages = space.supply.pages;
    next
}

impl Caller<'_, '_> {
    fn answer(mut self) -> Next {
        const SYSCALL: [u8; 2] = [0x0f, 0x05];
        let Context { vector, rip, cr2: addr, .. } = *self.context;
        match vector {
            // The instruction is not turned on, so that all traps take one way.
            INVALID_OPCODE if self.space.read(rip) == Some(SYSCALL) => syscalls::run(&mut self),
            PAGE_FAULT => match self.space.touch(addr) {
                Ok(()) => Next::Run,
                Err(Untouchable::Forbidden) => Next::End(End::Exception { vector, rip, addr }),
                Err(Untouchable::OutOfMemory) if STACK.contains(&addr) => self.wait_for_memory(),
                Err(Untouchable::OutOfMemory) => Next::End(End::OutOfMemory),
            },
            32..Context::BROKEN => Next::Run,
            Context::BROKEN => Next::End(End::Lost),
            _ => Next::End(End::Exception { vector, rip, addr }),
        }
    }
}

/// Frees all but the slot, which the kernel has in hand.
pub fn end(
    region: &mut Region,
    slot: usize,
    cause: End,
    outgoing: &mut Outgoing,
    reserve: &mut Reserve,
    host: &mut dyn Host,
) {
    let (levels, memory) = (region.levels, outgoing.memory());
    let Program { context, process } = region.program(slot);
    output(process, memory).flush(host);
    if cause.is_news() {
        report(process, host, format_args!("is ended: {cause}"));
    }
    if let Some(driver) = host.driver() {
        driver.before_end(process.id);
    }
    (process.outcome, process.pages) = (cause.status().into(), 0);
    let (cr3, annex) = (context.cr3, process.annex);
    // First, so that a crash finds no table that leads to a free page.
    region.set_state(slot, ENDED);
    let mut supply = Supply::new(outgoing, reserve, 0);
    // SAFETY: this kernel has made or checked all these pages, and the program will never run again.
    unsafe {
        supply.release(page::<Annex>(memory, annex).map_or(0, |annex| annex.held_output));
        supply.release(annex);
        Space::new(supply, cr3, levels).destroy();
    }
    outgoing.trim();
    reserve.top_up(memory);
}
