//! The programs as they lie in memory and are handed over: the subtree `baton-programs`.
//!
//! ```text
//! Blob ──> Table: | runner | IDT | its page tables | Shared | a page per CPU | a slot per program |
//!                                                                               ├─> page tables ──> pages
//!                                                                               └─> annex ──> held output
//! ```
//!
//! Every page is preserved at order 0. A slot's state says who may touch it:
//!
//! ```text
//!          a CPU takes it            a system call or a fault         the kernel takes it
//! READY ──────────────────> RUNNING ─────────────────────────> TRAPPED ───────────────────> SERVING
//!   ^ <──── its time is up ────┘                                                               │
//!   └──────────────────────────────────────── SLEEPING <──────────────────────────────────────┴──> ENDED
//! ```

use core::sync::atomic::{AtomicU8, AtomicU64};

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The subtree's name.
pub const NAME: &str = "baton-programs";
/// The version of all layouts here, and of the runner's two entry points.
pub const VERSION: u32 = 2;
/// The oldest version that is adopted. It has an older runner, no annexes, and no mapping without
/// frames but in tables of level 1. Where version 2 has more fields it has zeros, so both have one
/// layout, and [`Programs::renew_runner`](crate::Programs::renew_runner) is all the migration.
pub const OLDEST_VERSION: u32 = 1;
/// The most programs, counting those that have ended and that nobody has waited for.
pub const MAX_PROGRAMS: usize = 128;
/// The most CPUs, counting the kernel's.
pub const MAX_CPUS: usize = 32;
/// The most files that a program can have open.
pub const MAX_FILES: usize = 24;
/// Where every address space has the table. A program has the addresses below.
pub const ADDRESS: u64 = 0x7f80_0000_0000;
/// Each program's stack ends where the table starts.
pub(crate) const STACK: core::ops::Range<u64> = ADDRESS - (8 << 20)..ADDRESS;
/// Where the local APIC is mapped, from [`ADDRESS`] on.
pub const APIC_OFFSET: u64 = 511 << 12;
/// Where a program's vDSO page has two words for its clocks: the nanoseconds in 2^32 ticks of the
/// time-stamp counter, and [`Shared::epoch`].
pub const VDSO_CLOCK: usize = 4096 - 16;
/// The selector of a program's data.
pub const USER_DATA: u64 = 0x33;
/// The selector of its code.
pub const USER_CODE: u64 = 0x3b;

/// The states of a slot.
#[expect(missing_docs, reason = "the diagram above has them")]
pub mod state {
    pub const FREE: u64 = 0;
    pub const READY: u64 = 1;
    pub const RUNNING: u64 = 2;
    pub const TRAPPED: u64 = 3;
    pub const SERVING: u64 = 4;
    pub const SLEEPING: u64 = 5;
    pub const ENDED: u64 = 6;
}

/// What the subtree's blob holds after its magic and its version.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Blob {
    /// The levels of all page tables: 4 or 5.
    pub levels: U32,
    pub table: U64,
    /// Of [`Fixed`].
    pub checksum: U64,
}

/// All but the programs' own memory.
#[repr(C)]
pub struct Table {
    /// What never changes.
    pub fixed: Fixed,
    /// What all CPUs read and write.
    pub shared: Shared,
    /// The first is the kernel's.
    pub cpus: [Cpu; MAX_CPUS],
    /// The slots.
    pub programs: [Program; MAX_PROGRAMS],
}

/// What never changes.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C, align(4096))]
pub struct Fixed {
    /// The runner.
    pub code: [u8; 4096],
    /// The interrupt gates.
    pub idt: [u128; 256],
    /// The tables that map the [`Table`], from level 1 up. Those of levels 4 and 5 serve a CPU that
    /// has no program.
    pub tables: [[u64; 512]; 5],
}

/// What all CPUs read and write.
#[derive(FromBytes)]
#[repr(C, align(4096))]
pub struct Shared {
    /// The [`state`] of each slot.
    pub states: [AtomicU64; MAX_PROGRAMS],
    /// The CPU that has last run each.
    pub last_cpus: [AtomicU8; MAX_PROGRAMS],
    /// Not 0 if its CPU is to leave it `TRAPPED` when its time is up.
    pub is_wanted: [AtomicU8; MAX_PROGRAMS],
    /// CR3 for a CPU that has no program.
    pub idle_root: AtomicU64,
    /// How many counts of the local APIC's timer a turn takes.
    pub turn: AtomicU64,
    /// The APIC id of the kernel's CPU.
    pub kernel_apic: AtomicU64,
    /// How many other CPUs run programs.
    pub other_cpus: AtomicU64,
    /// Not 0 if they are to halt for good.
    pub is_closing: AtomicU64,
    /// A bit for each kind of interrupt that was meant for the kernel, and met the runner.
    pub missed: AtomicU64,
    /// The rate of the time-stamp counter, which is the monotonic clock.
    pub ticks_per_ms: AtomicU64,
    /// The Unix time at which that was 0, in nanoseconds.
    pub epoch: AtomicU64,
    /// The id of the program that was started last.
    pub last_id: AtomicU64,
    /// Not 0 while the kernel keeps looking for traps, and needs no interrupt.
    pub is_kernel_polling: AtomicU64,
    /// For how many ticks a CPU looks for the answer to a trap before it halts.
    pub polling_ticks: AtomicU64,
}

/// One CPU. Its two stacks take the rest of the page.
#[repr(C, align(4096))]
pub struct Cpu {
    /// Its GDT.
    pub gdt: [AtomicU64; 8],
    /// Its TSS.
    pub tss: [AtomicU64; 13],
    /// Its APIC id.
    pub apic: AtomicU64,
    /// Not 0 from its start until it has halted for good.
    pub is_up: AtomicU64,
    /// Not 0 if it may be waiting for an interrupt.
    pub is_idle: AtomicU64,
    /// The slot that it has run last.
    pub slot: AtomicU64,
    /// Not 0 while it is running that.
    pub has_program: AtomicU64,
    /// On the kernel's CPU, the kernel's stack pointer and CR3.
    pub kernel: [AtomicU64; 2],
    /// The time-stamp counter when it last entered a program.
    pub entered_at: AtomicU64,
    /// Not 0 while its timer is known to run.
    pub is_timed: AtomicU64,
}

/// One slot.
#[derive(FromBytes)]
#[repr(C, align(4096))]
pub struct Program {
    /// What the runner loads and saves.
    pub context: Context,
    pub(crate) process: Process,
}

/// The state of a program's CPU.
#[derive(FromBytes)]
#[repr(C, align(16))]
#[expect(missing_docs, reason = "they are registers")]
pub struct Context {
    /// RAX, RBX, RCX, RDX, RSI, RDI, RBP, and R8 to R15.
    pub registers: [u64; 15],
    /// That of its last trap, or [`Self::BROKEN`].
    pub vector: u64,
    pub error_code: u64,
    pub rip: u64,
    pub cs: u64,
    pub rflags: u64,
    pub rsp: u64,
    pub ss: u64,
    pub cr2: u64,
    pub cr3: u64,
    pub fs_base: u64,
    /// For how many ticks it has run.
    pub user_ticks: u64,
    /// As FXSAVE writes it.
    pub fpu: [u8; 512],
}

impl Context {
    /// The runner itself has had a fault with this program, and has not saved it.
    pub const BROKEN: u64 = 256;
}

/// What only the kernel reads and writes.
#[derive(FromBytes)]
#[repr(C)]
pub(crate) struct Process {
    pub id: u64,
    pub hops: u64,
    pub pages: u64,
    /// Its exit status once it has ended, and while it sleeps the time at which it wakes.
    pub outcome: u64,
    pub brk_start: u64,
    pub brk: u64,
    /// `mmap` looks for room below this, unless a gap above may do.
    pub mapped_from: u64,
    pub name: Text<120>,
    /// Output after the last newline.
    pub line: Text<744>,
    /// The annex says which descriptors lead to each. Without one they are those from 3 on.
    pub files: [OpenFile; MAX_FILES],
    /// The page of its [`ProcessExtra`](crate::annex::Annex). A program of version 1 has none until its
    /// next trap.
    pub extra: u64,
}

#[derive(FromBytes)]
#[repr(C)]
pub(crate) struct OpenFile {
    /// For the directory, the last name that has been listed. Without an annex, empty if not in use.
    pub name: Text<256>,
    pub offset: u64,
}

/// Up to `N` bytes.
#[derive(FromBytes)]
#[repr(C)]
pub(crate) struct Text<const N: usize> {
    len: u64,
    bytes: [u8; N],
}

impl<const N: usize> Text<N> {
    pub fn get(&self) -> &[u8] {
        &self.bytes[..(self.len as usize).min(N)]
    }

    /// How many more bytes fit.
    pub fn room(&self) -> usize {
        N - self.get().len()
    }

    /// Keeps the start of `bytes`.
    pub fn set(&mut self, bytes: &[u8]) {
        self.len = 0;
        self.push(&bytes[..bytes.len().min(N)]);
    }

    /// Says whether `bytes` fit.
    pub fn push(&mut self, bytes: &[u8]) -> bool {
        let len = self.get().len();
        let Some(room) = self.bytes.get_mut(len..len + bytes.len()) else { return false };
        room.copy_from_slice(bytes);
        self.len = (len + bytes.len()) as u64;
        true
    }
}

// Released kernels hand these over. A change to them needs a new `VERSION`.
const _: () = assert!(
    size_of::<Table>() == 296 << 12 && size_of::<Context>() == 720 && size_of::<Process>() == 7472
);
