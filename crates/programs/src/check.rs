//! Checking the programs that came in, and claiming their pages.
//!
//! The kernel will follow the programs' page tables and free what they lead to. A damaged entry
//! could make it free a page that has another owner, so it first walks them all, and claims each
//! page from the handover. Claiming fails for a page that is not preserved, or that is reached
//! twice. Other CPUs may be running the programs meanwhile, so the check writes nothing.
//!
//! The check is part of the blackout. Most entries of a page table only repeat the one before, or
//! lead to the next page, so it checks the first entry of such a *run* in full, and only compares
//! the others.
#![forbid(unsafe_code)]

use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;

use baton_kho::{Batch, Checksum, Claims, Error, State, StateBlob, Violation};
use baton_mem::{Block, BlockSet, Order, PAGE_SIZE, PhysMemory, Span};
use zerocopy::little_endian::U64;

use crate::format::{
    Blob, Context, Fixed, MAX_CPUS, NAME, OLDEST_VERSION, Program, Shared, Table, USER_CODE,
    VERSION, state,
};
use crate::process_extra::ProcessExtra;
use crate::region::bits::*;
use crate::region::{TABLE_INDEX, runner_table};
use crate::space::{MAPPED, ON_DEMAND, REGISTER_BITS, REGISTERS, WANTS_FRAME};

const TABLE: &str = "the table of programs";
const PAGE: &str = "a program's page";
const PAGE_TABLE: &str = "a program's page table";
const BAD_ENTRY: Violation = Violation::Structure("a program's page table has a bad entry");
/// The bits of RFLAGS that a program can set itself, and those that are always set.
const USER_FLAGS: u64 = 0x25_4fd7;

impl State for Blob {
    const NAME: &str = NAME;
    const VERSION: u32 = VERSION;
    const MAGIC: &[u8] = b"BATNPROG";

    /// Version 1 has the same layout. It differs in its runner, which the kernel replaces later.
    fn upgrade(blob: StateBlob<'_>) -> Result<Self, Violation> {
        if blob.version == OLDEST_VERSION { blob.read() } else { Err(blob.unknown_version()) }
    }

    fn claim_pages(
        &self,
        ram: &dyn PhysMemory,
        claims: &mut dyn Claims,
    ) -> Result<Option<Span>, Error> {
        Ok(Some(claim_table(self, ram, claims)?.0))
    }
}

/// Checks the subtree with this `blob`, and claims each of its pages. It returns where the table
/// lies, how many levels the page tables have, and how many programs there are.
pub fn claim(
    blob: &[u8],
    memory: &dyn PhysMemory,
    claims: &mut dyn Claims,
) -> Result<(Span, u32, usize), Error> {
    claim_table(&Blob::parse(blob)?, memory, claims)
}

/// Does the work of [`claim`] for a blob that has been parsed.
fn claim_table(
    blob: &Blob,
    memory: &dyn PhysMemory,
    claims: &mut dyn Claims,
) -> Result<(Span, u32, usize), Error> {
    let (addr, levels) = (blob.table.get(), blob.levels.get());
    let outside = || Violation::OutsideRam(TABLE, addr);
    let start = Violation::check_pointer(TABLE, addr)?;
    let span = Span::new(start, size_of::<Table>() as u64 / PAGE_SIZE).ok_or_else(outside)?;
    let mut walk = Walk { memory, claims: Batch::new(claims, PAGE), table: addr };
    for set in BlockSet::touching(span, Order::PAGE) {
        walk.claims.claim_now(TABLE, set)?;
    }
    let fixed = memory.bytes(addr, size_of::<Fixed>() as u64).ok_or_else(outside)?;
    if blob.checksum != Checksum::of(fixed) {
        return Err(Violation::Checksum("the runner").into());
    }
    let shared: Shared =
        memory.read(addr + offset_of!(Table, shared) as u64).ok_or_else(outside)?;
    if !matches!(levels, 4 | 5)
        || shared.idle_root.load(Relaxed) != runner_table(addr, levels)
        || shared.other_cpus.load(Relaxed) >= MAX_CPUS as u64
    {
        return Err(Violation::Structure("the table of programs has impossible settings").into());
    }

    let mut count = 0;
    let codes = shared.states.iter().map(|code| code.load(Relaxed));
    for (slot, code) in codes.enumerate().filter(|(_, code)| *code != state::FREE) {
        count += 1;
        let program = addr + (offset_of!(Table, programs) + slot * size_of::<Program>()) as u64;
        let context: Context = memory.read(program).ok_or_else(outside)?;
        if code > state::ENDED || context.cs != USER_CODE || context.rflags & !USER_FLAGS != 0 {
            return Err(Violation::Structure("a program has an impossible state").into());
        } else if code != state::ENDED {
            walk.page_table(context.cr3, levels)?;
            if let Some(extra) = walk.follow(program + offset_of!(Program, process.extra) as u64)? {
                walk.follow(extra + offset_of!(ProcessExtra, held_output) as u64)?;
            }
        }
    }
    walk.claims.finish()?;
    Ok((span, levels, count))
}

/// A walk over all pages that the table at the physical address `table` leads to.
struct Walk<'a> {
    memory: &'a dyn PhysMemory,
    claims: Batch<'a>,
    table: u64,
}

impl Walk<'_> {
    /// Claims and returns the page that the word at `pointer` leads to, unless that word is 0.
    fn follow(&mut self, pointer: u64) -> Result<Option<u64>, Error> {
        const WHAT: &str = "a program's extra page";
        let addr: u64 = self.memory.read(pointer).ok_or(Violation::OutsideRam(WHAT, pointer))?;
        if addr == 0 {
            return Ok(None);
        }
        self.claims.claim_now(
            WHAT,
            Block::around(Violation::check_pointer(WHAT, addr)?, Order::PAGE).into(),
        )?;
        Ok(Some(addr))
    }

    /// Checks the page table at `addr`, and claims it and everything below it.
    fn page_table(&mut self, addr: u64, level: u32) -> Result<(), Error> {
        let frame = Violation::check_pointer(PAGE_TABLE, addr)?;
        let page = Block::around(frame, Order::PAGE).into();
        if level == 1 {
            // It leads to no further table, so reading it before it is claimed cannot prolong the walk.
            self.claims.add(page)?;
        } else {
            self.claims.claim_now(PAGE_TABLE, page)?;
        }
        let entries = self.memory.words(frame).ok_or(Violation::OutsideRam(PAGE_TABLE, addr))?;
        // `used` is how many entries are the program's. At level 4, the next one leads to the
        // runner.
        let used = match level {
            5 if entries[0].get() & PRESENT != 0 => 1,
            4 if entries[TABLE_INDEX] == runner_table(self.table, 3) | LINK => TABLE_INDEX,
            1..=3 => entries.len(),
            _ => return Err(BAD_ENTRY.into()),
        };
        let unused = &entries[used + usize::from(level == 4)..];
        if zeros_in(unused) < unused.len() {
            return Err(BAD_ENTRY.into());
        }
        let mut rest = &entries[..used];
        while let Some(first) = rest.first() {
            let count = self.run(first.get(), rest, level)?;
            rest = &rest[count..];
        }
        Ok(())
    }

    /// Checks the run at the start of `entries`, whose first is `entry`, and returns its length.
    fn run(&mut self, entry: u64, entries: &[U64], level: u32) -> Result<usize, Error> {
        let (addr, flags) = (entry & FRAME, entry & !FRAME);
        if entry == 0 {
            return Ok(zeros_in(entries));
        } else if level > 1 && flags == LINK | USER {
            return self.page_table(addr, level - 1).and(Ok(1));
        }
        // It takes two bits to mark a device, so that one flipped bit cannot make RAM look like one.
        let is_device = flags & (REGISTERS | UNCACHED) == REGISTERS | UNCACHED;
        let allowed = match addr {
            0 => WANTS_FRAME,
            _ if level == 1 && is_device => PRESENT | REGISTER_BITS,
            _ if level == 1 => PRESENT,
            _ => return Err(BAD_ENTRY.into()),
        };
        if flags & !(allowed | WRITABLE | NO_EXECUTE | ON_DEMAND) != MAPPED | USER | USED {
            return Err(BAD_ENTRY.into());
        } else if addr == 0 || is_device {
            return Ok(run_length::<0>(entries, entry));
        }
        // A run whose addresses overflow into the flags is no span, and so is refused too.
        let count = run_length::<PAGE_SIZE>(entries, entry);
        let frame = Violation::check_pointer(PAGE, addr)?;
        if count == 1 {
            return self.claims.add(Block::around(frame, Order::PAGE).into()).and(Ok(1));
        }
        let span = Span::new(frame, count as u64);
        for set in BlockSet::touching(span.ok_or(BAD_ENTRY)?, Order::PAGE) {
            self.claims.add(set)?;
        }
        Ok(count)
    }
}

/// Repeats an expression with the numbers from 0 to 31. The kernel is built for size, so the
/// compiler unrolls no loop by itself.
macro_rules! for_32 {
    ($n:ident => $term:expr, $join:tt) => {
        for_32!(@ $n, $term, $join, 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31)
    };
    (@ $n:ident, $term:expr, $join:tt, $($number:literal)*) => {
        ({ let $n: usize = 0; $term }) $($join ({ let $n: usize = $number; $term }))*
    };
}

/// How many of `entries` are `first`, `first + STEP`, and so on.
fn run_length<const STEP: u64>(entries: &[U64], first: u64) -> usize {
    let (mut rest, mut next) = (entries, first);
    while let Some((chunk, later)) = rest.split_first_chunk::<32>()
        && for_32!(n => chunk[n].get() == next.wrapping_add(n as u64 * STEP), &&)
    {
        (rest, next) = (later, next.wrapping_add(32 * STEP));
    }
    while let [entry, later @ ..] = rest
        && entry.get() == next
    {
        (rest, next) = (later, next.wrapping_add(STEP));
    }
    entries.len() - rest.len()
}

/// How many of `entries` are 0 before the first that is not.
fn zeros_in(entries: &[U64]) -> usize {
    let is_zero = |chunk: &[U64; 32]| for_32!(n => chunk[n].get(), |) == 0;
    let (chunks, rest) = entries.as_chunks::<32>();
    let whole = chunks.iter().take_while(|chunk| is_zero(chunk)).count();
    // The last 32 overlap those before, which is quicker than taking the rest one by one.
    if whole == chunks.len() && (rest.is_empty() || entries.last_chunk().is_some_and(is_zero)) {
        return entries.len();
    }
    32 * whole + run_length::<0>(&entries[32 * whole..], 0)
}
