//! Starting, serving and ending programs.

use alloc::vec::Vec;
use core::fmt;
use core::sync::atomic::Ordering::SeqCst;

use anyhow::{Context as _, Result, ensure};
use baton_boot::Source;
use baton_kho::radix::RadixTree;
use baton_kho::{Outgoing, Published};
use baton_mem::{BlockSet, Frame, Order, PAGE_SIZE, Span};
use zerocopy::{FromZeros, IntoBytes};

use crate::elf::Executable;
use crate::format::state::*;
use crate::format::{Context, Fixed, MAX_PROGRAMS, NAME, Process, Table, USER_CODE, USER_DATA};
use crate::host::Host;
use crate::region::Region;
use crate::space::{STACK, Space};
use crate::syscalls::{Call, Clock, Next};

/// As a shell on Linux reports a program that SIGKILL has ended.
const KILLED: u8 = 137;

/// All programs. The table is there only while there are any.
pub struct Programs {
    pub(crate) region: Option<Region>,
    pub(crate) published: Option<Published>,
    /// The blob and the blocks that came in, until they are preserved again.
    pub(crate) arrived: Option<(Vec<u8>, RadixTree)>,
    /// Whether this kernel was started by a kexec, and not by a crash.
    pub(crate) has_hopped: bool,
    /// The last id of a table that has gone, so that this kernel gives none twice.
    last_id: u64,
    pub(crate) stop_cpus: fn(Option<&Region>),
}

/// One program, as `ps` shows it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Listing<'a> {
    /// Its id.
    pub id: u64,
    /// What it is doing.
    pub state: &'static str,
    /// Its exit status, once it has ended.
    pub status: Option<u8>,
    /// The CPU that has last run it.
    pub cpu: u8,
    /// Its memory, with its page tables.
    pub pages: u64,
    /// How many hops it has survived.
    pub hops: u64,
    /// The name of its file.
    pub name: &'a [u8],
}

impl Programs {
    /// No programs. `stop_cpus` stops every other CPU, in good order if it is given their table.
    pub fn new(has_hopped: bool, stop_cpus: fn(Option<&Region>)) -> Self {
        Self { region: None, published: None, arrived: None, has_hopped, last_id: 0, stop_cpus }
    }

    /// The table, if there is one and this kernel is in charge of it.
    pub fn region(&self) -> Option<&Region> {
        self.region.as_ref().filter(|_| self.arrived.is_none())
    }

    fn slots(&self) -> impl Iterator<Item = (usize, &Region)> {
        let slots =
            self.region.iter().flat_map(|region| (0..MAX_PROGRAMS).map(move |slot| (slot, region)));
        slots.filter(|(slot, region)| region.state(*slot) != FREE)
    }

    /// Each program, in no order.
    pub fn list(&self) -> impl Iterator<Item = Listing<'_>> {
        self.slots().map(|(slot, region)| {
            let (Process { id, hops, pages, outcome, name, .. }, code) =
                (region.process(slot), region.state(slot));
            let state = match code {
                SLEEPING => "sleeping",
                ENDED => "exited",
                _ => "running",
            };
            let (status, cpu) = (
                (code == ENDED).then_some(*outcome as u8),
                region.shared().last_cpus[slot].load(SeqCst),
            );
            Listing { id: *id, state, status, cpu, pages: *pages, hops: *hops, name: name.get() }
        })
    }

    /// Makes the table, for page tables of this many `levels`. `install` writes the runner.
    pub fn open(
        &mut self,
        outgoing: &mut Outgoing,
        levels: u32,
        apic: Frame,
        install: &dyn Fn(&mut Fixed),
    ) -> Result<&Region> {
        ensure!(
            self.region.is_none(),
            "out of memory: the programs that came in are not preserved yet"
        );
        let mut pages =
            outgoing.memory().alloc_pages(size_of::<Table>() as u64, PAGE_SIZE, Span::ALL)?;
        pages.fill(0);
        // SAFETY: the pages have that size, and only `close` frees them.
        let region =
            self.region.insert(unsafe { Region::new(outgoing.memory(), pages.into_raw(), levels) });
        let blob = region.set_up(apic, install);
        region.shared().last_id.store(self.last_id, SeqCst);
        // SAFETY: they are new, and `close` unpreserves them.
        let preserved = BlockSet::touching(region.span, Order::PAGE)
            .try_for_each(|set| unsafe { outgoing.preserve_set(set) });
        match preserved.and_then(|()| outgoing.publish(NAME, blob.as_bytes())) {
            Ok(published) => self.published = Some(published),
            Err(error) => {
                self.close_if_empty(outgoing);
                return Err(error.into());
            }
        }
        self.region().context("there is no table")
    }

    /// Stops the other CPUs and frees the table, if no program is left.
    pub fn close_if_empty(&mut self, outgoing: &mut Outgoing) {
        let is_empty = self.slots().next().is_none();
        if let Some(region) = self.region.take_if(|_| is_empty) {
            (self.stop_cpus)(Some(&region));
            self.last_id = region.shared().last_id.load(SeqCst);
            if let Some(published) = self.published.take() {
                outgoing.withdraw(published);
            }
            for set in BlockSet::touching(region.span, Order::PAGE) {
                if outgoing.tree().has_any(set) {
                    // SAFETY: it was preserved in just this way.
                    unsafe { outgoing.unpreserve_set(set) };
                }
            }
            // SAFETY: no CPU uses it any more, and the region has gone.
            unsafe { outgoing.memory().free(region.span) };
            outgoing.trim();
        }
    }

    /// Starts `file` in the open table, and returns its id. The first of `args` is its name.
    pub fn start(
        &mut self,
        outgoing: &mut Outgoing,
        host: &mut dyn Host,
        file: &dyn Source,
        args: &[&str],
    ) -> Result<u64> {
        let executable = Executable::parse(file)?;
        let region = self.region.as_mut().context("there is no table")?;
        let slot = (0..MAX_PROGRAMS).find(|slot| region.state(*slot) == FREE);
        let slot = slot.with_context(|| {
            alloc::format!(
                "there can be {MAX_PROGRAMS} programs at most: `wait` for one, or `kill` it"
            )
        })?;
        let (levels, link, seed, mut pages) = (region.levels, region.link(), host.ticks(), 0);
        // SAFETY: there are no tables yet.
        let mut space = unsafe { Space::new(outgoing, host, 0, levels, &mut pages) };
        let cr3 = space.create(link, levels)?;
        let start = match executable.load(&mut space, args, seed) {
            Ok(start) => start,
            Err(error) => {
                space.destroy(cr3);
                return Err(error);
            }
        };

        let id = region.shared().last_id.fetch_add(1, SeqCst).wrapping_add(1);
        let program = region.program(slot);
        program.zero();
        let (context, process) = (&mut program.context, &mut program.process);
        (context.rip, context.rsp, context.cr3) = (start.rip, start.rsp, cr3);
        (context.cs, context.ss, context.rflags) = (USER_CODE, USER_DATA, 0x202);
        // The control words of the x87 and of SSE, with every exception masked.
        context.fpu[..2].copy_from_slice(&[0x7f, 0x03]);
        context.fpu[24..26].copy_from_slice(&[0x80, 0x1f]);
        (process.id, process.pages, process.brk_start, process.brk) =
            (id, pages, start.brk, start.brk);
        process.mapped_from = STACK.start - (1 << 30);
        process.name.set(args.first().unwrap_or(&"").as_bytes());
        region.shared().is_wanted[slot].store(0, SeqCst);
        region.set_state(slot, READY);
        Ok(id)
    }

    /// Answers each trap that waits, and wakes the programs whose time has come.
    pub fn serve(&mut self, outgoing: &mut Outgoing, host: &mut dyn Host) {
        let Some(region) = self.region.as_mut().filter(|_| self.arrived.is_none()) else { return };
        let clock = Clock::read(region.shared(), host.ticks());
        for slot in 0..MAX_PROGRAMS {
            let next = match region.state(slot) {
                SLEEPING if region.process(slot).outcome <= clock.now => Next::Run,
                TRAPPED => answer_trap(region, slot, outgoing, host),
                // Only a crash, or a CPU that has been stopped, leaves a slot like this.
                SERVING => {
                    report(
                        region.process(slot),
                        host,
                        format_args!("its state was lost in a crash, or when its CPU was stopped"),
                    );
                    Next::End(KILLED)
                }
                _ => continue,
            };
            match next {
                Next::Run => region.set_state(slot, READY),
                Next::SleepUntil(time) => {
                    region.process_mut(slot).outcome = time;
                    region.set_state(slot, SLEEPING);
                }
                Next::End(status) => end(region, slot, status, outgoing, host),
            }
        }
    }

    /// Takes a program that is ready, the first after `last`, for the kernel's own CPU to run.
    pub fn take_next(&self, last: usize) -> Option<usize> {
        let states = &self.region()?.shared().states;
        let mut slots = (1..=MAX_PROGRAMS).map(|step| last.wrapping_add(step) % MAX_PROGRAMS);
        slots.find(|slot| {
            states[*slot].load(SeqCst) == READY
                && states[*slot].compare_exchange(READY, RUNNING, SeqCst, SeqCst).is_ok()
        })
    }

    /// Ends a program if it has not ended, and forgets it. While another CPU is running it, this
    /// only asks for it, and returns `false`.
    pub fn remove(
        &mut self,
        id: u64,
        outgoing: &mut Outgoing,
        host: &mut dyn Host,
    ) -> Result<bool> {
        let slot = self
            .slots()
            .find(|(slot, region)| region.process(*slot).id == id)
            .map(|(slot, _)| slot);
        let (slot, region) = slot
            .zip(self.region.as_mut())
            .with_context(|| alloc::format!("there is no program {id}"))?;
        ensure!(
            self.arrived.is_none(),
            "out of memory: the programs that came in are not preserved yet"
        );
        region.shared().is_wanted[slot].store(1, SeqCst);
        let take = |state: u64| (state != RUNNING && state != ENDED).then_some(SERVING);
        match region.shared().states[slot].fetch_update(SeqCst, SeqCst, take) {
            Err(RUNNING) => return Ok(false),
            Err(_) => {}
            Ok(_) => end(region, slot, KILLED, outgoing, host),
        }
        region.set_state(slot, FREE);
        self.close_if_empty(outgoing);
        Ok(true)
    }

    /// Gives up the programs that a CPU was running which has been stopped, or has crashed. Their
    /// registers are lost.
    pub fn abandon_cut_off(&self) {
        for (slot, region) in self.slots().filter(|(slot, region)| region.state(*slot) == RUNNING) {
            if region.other_cpus().next().is_none() {
                region.set_state(slot, SERVING);
            }
        }
    }
}

fn report(process: &Process, host: &mut dyn Host, cause: fmt::Arguments<'_>) {
    host.report(format_args!(
        "program {} ({}) is ended: {cause}",
        process.id,
        process.name.get().escape_ascii()
    ));
}

fn answer_trap(
    region: &mut Region,
    slot: usize,
    outgoing: &mut Outgoing,
    host: &mut dyn Host,
) -> Next {
    const INVALID_OPCODE: u64 = 6;
    const PAGE_FAULT: u64 = 14;
    const SYSCALL: [u8; 2] = [0x0f, 0x05];
    region.set_state(slot, SERVING);
    let (levels, clock) = (region.levels, Clock::read(region.shared(), host.ticks()));
    let program = region.program(slot);
    let (context, process) = (&mut program.context, &mut program.process);
    let Context { vector, rip, cr2, cr3, .. } = *context;
    let mut pages = process.pages;
    // SAFETY: this kernel has made or checked the tables, and no CPU runs the program.
    let mut space = unsafe { Space::new(outgoing, host, cr3, levels, &mut pages) };
    // Each fault has the status that a shell on Linux would report.
    let fault = |space: &mut Space<'_>, process: &Process, status: u8, what: fmt::Arguments<'_>| {
        report(process, space.host(), format_args!("{what}, at instruction {rip:#x}"));
        Next::End(status)
    };
    let next = match vector {
        // The instruction is not turned on, so that all traps take one way.
        INVALID_OPCODE if space.read(rip) == Some(SYSCALL) => {
            Call { context, space: &mut space, process, clock, next: Next::Run }.run()
        }
        INVALID_OPCODE => fault(&mut space, process, 132, format_args!("an invalid instruction")),
        PAGE_FAULT if space.grow_stack(cr2) => Next::Run,
        PAGE_FAULT => fault(&mut space, process, 139, format_args!("a page fault at {cr2:#x}")),
        0 | 16 | 19 => fault(&mut space, process, 136, format_args!("an arithmetic error")),
        32..Context::BROKEN => Next::Run,
        _ => fault(&mut space, process, 139, format_args!("exception {vector}")),
    };
    process.pages = pages;
    next
}

/// Frees all but the slot, which the kernel has in hand.
fn end(region: &mut Region, slot: usize, status: u8, outgoing: &mut Outgoing, host: &mut dyn Host) {
    let (levels, program) = (region.levels, region.program(slot));
    host.print(program.process.line.get());
    program.process.line.set(&[]);
    (program.process.outcome, program.process.pages) = (status.into(), 0);
    let (cr3, mut pages) = (program.context.cr3, 0);
    // First, so that a crash finds no table that leads to a free page.
    region.set_state(slot, ENDED);
    // SAFETY: this kernel has made or checked the tables, and the program will never run again.
    unsafe { Space::new(outgoing, host, cr3, levels, &mut pages) }.destroy(cr3);
    outgoing.trim();
}
