//! Starting, listing and removing programs.
//!
//! All programs share one [`Table`], which takes over a megabyte. So the table is made for the
//! first program and freed after the last, and a kernel without programs hands over nothing for
//! them.

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use anyhow::{Context as _, Result, bail, ensure};
use baton_boot::Source;
use baton_kho::{Kept, Outgoing, OutgoingId};
use baton_mem::{AllocError, Frame, PAGE_SIZE, Span};
use zerocopy::FromZeros;

use crate::clock::Clock;
use crate::elf::Executable;
use crate::format::state::*;
use crate::format::{
    Blob, Fixed, MAX_PROGRAMS, Process, Program, Table, USER_CODE, USER_DATA, VERSION,
};
use crate::gaps::Gaps;
use crate::host::Host;
use crate::next::End;
use crate::page_source::{PageSource, Reserve};
use crate::random::random_word;
use crate::region::Region;
use crate::slot_pages::ensure_extra;
use crate::space::{MAPPINGS_END, Space};
use crate::stack;

const NO_TABLE: &str = "there is no table";
const NOT_PRESERVED: &str = "out of memory: the programs that came in are not preserved yet";

/// All programs of a kernel. Their table exists only while there are any.
pub struct Programs {
    pub(crate) table: Option<OpenTable>,
    /// Whether this kernel was started by a kexec, and not by a crash.
    pub(crate) has_hopped: bool,
    /// The last id that was given out before the table was freed. The next table goes on from
    /// there, so that this kernel gives no id twice.
    last_id: u64,
    pub(crate) stop_cpus: fn(Option<&Region>),
}

/// The [`Table`], together with what this kernel keeps about it in its own memory.
pub(crate) struct OpenTable {
    pub region: Region,
    /// The owner of the table's pages, and of its subtree in the handover.
    pub kept: Kept<Blob>,
    /// The handover that `kept` is preserved in, once it is. Every system call has to check that,
    /// and comparing this id takes far fewer instructions than [`Kept::check_handover`].
    pub handover: Option<OutgoingId>,
    pub reserve: Reserve,
    /// Which slots hold a program that has not ended, and so own pages. The slots' states say the
    /// same, but any code can write those, so they never decide whether pages are used or freed.
    pub owns_pages: [bool; MAX_PROGRAMS],
    /// Whether some program may have output that was held back while a command was being typed.
    pub may_hold_output: bool,
    /// For each slot that has had a program in this kernel, the gaps between its mappings. No later
    /// slot has a program, so a search for traps can end there.
    pub gaps: Vec<Gaps>,
}

impl OpenTable {
    /// Takes over a table that is new, or that has just passed its check.
    pub fn new(region: Region, kept: Kept<Blob>) -> Self {
        let owns_pages: [bool; MAX_PROGRAMS] =
            core::array::from_fn(|slot| !matches!(region.state(slot), FREE | ENDED));
        let reserve = Reserve::default();
        let used = owns_pages.iter().rposition(|owns| *owns).map_or(0, |last| last + 1);
        let gaps = Vec::from_iter((0..used).map(|_| Gaps::default()));
        Self { region, kept, handover: None, reserve, owns_pages, may_hold_output: true, gaps }
    }

    /// Whether `slot` can take a new program.
    fn is_free(&self, slot: usize) -> bool {
        !self.owns_pages[slot] && self.region.state(slot) == FREE
    }
}

/// One program, as `ps` shows it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Listing<'a> {
    /// The number by which the shell knows the program.
    pub id: u64,
    /// One of `running`, `sleeping` and `exited`.
    pub state: &'static str,
    /// The program's exit status, once it has ended.
    pub status: Option<u8>,
    /// The CPU that ran the program last.
    pub cpu: u8,
    /// How many pages the program has, its page tables included.
    pub pages: u64,
    /// How many hops the program has survived.
    pub hops: u64,
    /// The name of the program's file.
    pub name: &'a [u8],
}

impl Programs {
    /// Begins with no programs. `has_hopped` says whether this kernel was started by a kexec, and
    /// not after a crash.
    ///
    /// `stop_cpus` has to stop every other CPU. If it is given the table, it first asks the CPUs to
    /// put their programs back. Otherwise it can only reset them.
    pub fn new(has_hopped: bool, stop_cpus: fn(Option<&Region>)) -> Self {
        Self { table: None, has_hopped, last_id: 0, stop_cpus }
    }

    /// The table, once it is preserved in this kernel's outgoing handover.
    pub fn region(&self) -> Option<&Region> {
        self.table.as_ref().filter(|table| table.kept.is_preserved()).map(|table| &table.region)
    }

    /// Each slot that holds a program, ended or not.
    fn slots(&self) -> impl Iterator<Item = (usize, &Region)> {
        let all = self.table.iter().flat_map(|it| (0..MAX_PROGRAMS).map(move |slot| (slot, it)));
        all.filter(|(slot, table)| !table.is_free(*slot)).map(|(slot, table)| (slot, &table.region))
    }

    /// The table, if it is preserved in `outgoing`. A program's pages must not be allocated or
    /// freed with any other handover, because the right one would not learn of the change.
    fn table_in(&mut self, outgoing: &Outgoing) -> Result<&mut OpenTable> {
        let table = self.table.as_mut().context(NO_TABLE)?;
        ensure!(table.kept.is_preserved(), NOT_PRESERVED);
        table.kept.check_handover(outgoing)?;
        Ok(table)
    }

    /// Lists the programs in no particular order, also those that have ended but are not removed.
    pub fn list(&self) -> impl Iterator<Item = Listing<'_>> {
        self.slots().map(|(slot, region)| {
            let Process { id, hops, pages, outcome, name, .. } = region.process(slot);
            let code = region.state(slot);
            let state = match code {
                SLEEPING => "sleeping",
                ENDED => "exited",
                _ => "running",
            };
            let status = (code == ENDED).then_some(*outcome as u8);
            let cpu = region.shared().last_cpus[slot].load(SeqCst);
            Listing { id: *id, state, status, cpu, pages: *pages, hops: *hops, name: name.get() }
        })
    }

    /// Makes the table and preserves it in `outgoing`. The CPU's page tables have this many
    /// `levels`, and `apic` is the page of the local APIC's registers. `install` writes the runner.
    pub fn open(
        &mut self,
        outgoing: &mut Outgoing,
        levels: u32,
        apic: Frame,
        install: &dyn Fn(&mut Fixed),
    ) -> Result<&Region> {
        ensure!(self.table.is_none(), NOT_PRESERVED);
        let memory = outgoing.memory();
        let mut pages = memory.alloc_pages(size_of::<Table>() as u64, PAGE_SIZE, Span::ALL)?;
        pages.fill(0);
        // SAFETY: the pages have that size, and the region is not used once they are freed.
        let mut region = unsafe { Region::new(memory, pages.span(), levels) };
        region.shared().last_id.store(self.last_id, SeqCst);
        let kept = Kept::with_table(region.set_up(apic, install), pages)?;
        let table = self.table.insert(OpenTable::new(region, kept));
        if let Err(error) = table.kept.preserve(outgoing) {
            self.close_if_empty(outgoing);
            return Err(error.into());
        }
        table.handover = Some(outgoing.id());
        self.region().context(NO_TABLE)
    }

    /// Stops the other CPUs and frees the table, if no program is left. Nothing happens if the
    /// table is preserved in another handover than `outgoing`.
    pub fn close_if_empty(&mut self, outgoing: &mut Outgoing) {
        let is_empty = self.slots().next().is_none();
        let may_close = |it: &mut OpenTable| is_empty && it.kept.check_handover(outgoing).is_ok();
        if let Some(table) = self.table.take_if(may_close) {
            (self.stop_cpus)(Some(&table.region));
            self.last_id = table.region.shared().last_id.load(SeqCst);
            table.kept.withdraw(outgoing);
        }
    }

    /// Starts the executable `file` in the open table, and returns the program's id. The first of
    /// `args` is the program's name.
    pub fn start(
        &mut self,
        outgoing: &mut Outgoing,
        host: &mut dyn Host,
        file: &dyn Source,
        args: &[&str],
    ) -> Result<u64> {
        let executable = Executable::parse(file)?;
        let table = self.table_in(outgoing)?;
        let Some(slot) = (0..MAX_PROGRAMS).find(|slot| table.is_free(*slot)) else {
            bail!("there can be {MAX_PROGRAMS} programs at most: `wait` for one, or `kill` it");
        };
        let OpenTable { region, reserve, owns_pages, gaps, .. } = table;
        let mut space = Space::create(PageSource::new(outgoing, reserve, 0), region)?;
        let clock = Clock::of(region.shared());
        let program = region.program(slot);
        program.zero();
        if let Err(error) = set_up(program, &mut space, &executable, host, clock, args) {
            space.destroy();
            return Err(error.into());
        }
        owns_pages[slot] = true;
        gaps.resize_with(gaps.len().max(slot + 1), Gaps::default);
        reserve.top_up(outgoing.memory());

        let id = region.shared().last_id.fetch_add(1, SeqCst).wrapping_add(1);
        region.process_mut(slot).id = id;
        region.shared().is_wanted[slot].store(0, SeqCst);
        region.set_state(slot, READY);
        Ok(id)
    }

    /// Whether the table came in with an older version, and so needs [`Self::renew_runner`].
    pub fn has_old_runner(&self) -> bool {
        self.table.as_ref().is_some_and(|it| it.kept.is_preserved() && it.kept.version() != VERSION)
    }

    /// Stops the other CPUs, and lets `install` replace the runner. The caller starts them again.
    /// From then on only a kernel that reads the present format can adopt the programs.
    pub fn renew_runner(
        &mut self,
        outgoing: &mut Outgoing,
        install: &dyn Fn(&mut Fixed),
    ) -> Result<()> {
        self.table_in(outgoing)?;
        self.stop_running();
        let table = self.table_in(outgoing)?;
        Ok(table.kept.set(outgoing, table.region.install(install))?)
    }

    /// Stops the other CPUs, and gives up any program that one of them has failed to put back.
    pub(crate) fn stop_running(&self) {
        (self.stop_cpus)(self.table.as_ref().map(|table| &table.region));
        self.abandon_cut_off();
    }

    /// The state of `slot`, if it holds a program that has not ended.
    fn state_of_live(&self, slot: usize) -> Option<&AtomicU64> {
        let table = self.table.as_ref().filter(|table| table.kept.is_preserved())?;
        table.region.shared().states.get(slot).filter(|_| table.owns_pages[slot])
    }

    /// Marks the program in `slot` as running, if it is ready. If this returns `true`, no other CPU
    /// will take the program, and the caller has to run it on the kernel's CPU.
    pub fn take(&self, slot: usize) -> bool {
        let take = |state: u64| (state == READY).then_some(RUNNING);
        self.state_of_live(slot).is_some_and(|it| it.fetch_update(SeqCst, SeqCst, take).is_ok())
    }

    /// Calls [`Self::take`] for each slot after `last` in turn, and returns the first for which
    /// that succeeds.
    pub fn take_next(&self, last: usize) -> Option<usize> {
        let mut slots = (1..=MAX_PROGRAMS).map(|step| last.wrapping_add(step) % MAX_PROGRAMS);
        slots.find(|slot| self.take(*slot))
    }

    /// Ends a program if it has not ended, and frees its slot. While another CPU is running the
    /// program, this only asks that CPU to give it back and returns `false`, so the caller tries
    /// again.
    pub fn remove(
        &mut self,
        id: u64,
        outgoing: &mut Outgoing,
        host: &mut dyn Host,
    ) -> Result<bool> {
        let found = self.slots().find(|(slot, region)| region.process(*slot).id == id);
        let (slot, _) = found.with_context(|| alloc::format!("there is no program {id}"))?;
        let table = self.table_in(outgoing)?;
        if table.owns_pages[slot] {
            let shared = table.region.shared();
            shared.is_wanted[slot].store(1, SeqCst);
            let take = |state: u64| (state != RUNNING).then_some(SERVING);
            if shared.states[slot].fetch_update(SeqCst, SeqCst, take).is_err() {
                return Ok(false);
            }
            table.end(slot, End::Killed, outgoing, host);
        }
        table.region.set_state(slot, FREE);
        self.close_if_empty(outgoing);
        Ok(true)
    }

    /// Gives up the program in `slot` if it still counts as running after the kernel's CPU has left
    /// the runner. That happens when the runner itself faults. [`Self::serve`] then ends the
    /// program.
    pub fn abandon_if_running(&self, slot: usize) {
        if let Some(state) = self.state_of_live(slot) {
            _ = state.compare_exchange(RUNNING, SERVING, SeqCst, SeqCst);
        }
    }

    /// Gives up each program that counts as running although no other CPU is up. Its CPU was
    /// stopped or has crashed, so its registers are lost, and [`Self::serve`] ends it.
    pub fn abandon_cut_off(&self) {
        for (slot, region) in self.slots().filter(|(slot, region)| region.state(*slot) == RUNNING) {
            if region.other_cpus().next().is_none() {
                region.set_state(slot, SERVING);
            }
        }
    }
}

/// Loads `executable` into an empty `space`, and fills a slot of zeros so that the program can
/// start.
fn set_up(
    Program { context, process }: &mut Program,
    space: &mut Space<'_>,
    executable: &Executable<'_>,
    host: &dyn Host,
    clock: Clock,
    args: &[&str],
) -> Result<(), AllocError> {
    const INTERRUPTS_ON: u64 = 0x202;
    let brk = executable.load(space)?;
    let vdso = host.vdso().map(|image| stack::map_vdso(space, image, clock)).transpose()?;
    let random = [random_word(host), random_word(host)];
    context.rsp = stack::write(space, executable, args, vdso, random)?;
    // This is the last step that can fail, because destroying the space would not free the extra
    // page.
    ensure_extra(process, space)?;
    (context.rip, context.cr3) = (executable.entry, space.cr3);
    (context.cs, context.ss, context.rflags) = (USER_CODE, USER_DATA, INTERRUPTS_ON);
    // The control words of the x87 and of SSE, with every exception masked.
    context.fpu[..2].copy_from_slice(&[0x7f, 0x03]);
    context.fpu[24..26].copy_from_slice(&[0x80, 0x1f]);
    (process.brk_start, process.brk) = (brk, brk);
    (process.pages, process.mapped_from) = (space.source.pages, MAPPINGS_END);
    process.name.set(args.first().unwrap_or(&"").as_bytes());
    Ok(())
}
