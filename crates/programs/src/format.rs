//! The layout of the programs in memory, which is also the format of the subtree `baton-programs`.
//!
//! Nothing is copied or converted at a hop. The runner, this kernel and its successors all work on
//! the same structs, so each of them is part of an ABI between kernels.
//!
//! ```text
//! blob ──> Table: | runner | IDT | page tables | Shared | a page per CPU | a slot per program |
//!
//! a slot ─┬─> page tables ──> the program's pages
//!         └─> extra page ──> held output
//! ```
//!
//! Every page is preserved at order 0, so that it can be freed alone. Several CPUs share the table
//! without a lock, because the state of a slot says who may touch it. A `RUNNING` slot belongs to
//! the CPU that has taken it, and a `SERVING` slot to the kernel:
//!
//! ```text
//!        a CPU takes it           a system call or a fault         the kernel takes it
//! READY ────────────────> RUNNING ───────────────────────> TRAPPED ─────────────────> SERVING
//!   ^ <─── its time is up ───┘                                                           │
//!   └──────────────────────────────────── SLEEPING <─────────────────────────────────────┤
//!                                                                               ENDED <──┘
//! ```

use core::sync::atomic::{AtomicU8, AtomicU64};

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The subtree's name.
pub const NAME: &str = "baton-programs";
/// The version of all layouts here, and of the runner's two entry points.
pub const VERSION: u32 = 2;
/// The oldest version that this build adopts. Version 1 has an older runner and no extra page for a
/// program, and only its page tables of level 1 have entries for mappings without memory. It has
/// zeros wherever version 2 has more fields, so the two share one layout, and
/// [`Programs::renew_runner`](crate::Programs::renew_runner) is all that a migration takes.
pub const OLDEST_VERSION: u32 = 1;
/// The most programs, counting those that have ended and that nobody has waited for.
pub const MAX_PROGRAMS: usize = 128;
/// The most CPUs, counting the kernel's.
pub const MAX_CPUS: usize = 32;
/// The most files that a program can have open.
pub const MAX_FILES: usize = 24;
/// The virtual address at which every address space maps the table. The addresses below are the
/// program's.
pub const ADDRESS: u64 = 0x7f80_0000_0000;
/// Each program's stack ends where the table starts.
pub(crate) const STACK: core::ops::Range<u64> = ADDRESS - (8 << 20)..ADDRESS;
/// Where the local APIC is mapped, as an offset from [`ADDRESS`].
pub const APIC_OFFSET: u64 = 511 << 12;
/// The offset in a program's vDSO page of the two words from which it computes its clocks: the
/// nanoseconds in 2^32 ticks of the time-stamp counter, and [`Shared::epoch`].
pub const VDSO_CLOCK: usize = 4096 - 16;
/// The segment selector of a program's data.
pub const USER_DATA: u64 = 0x33;
/// The segment selector of a program's code.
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
    /// The number of levels of all page tables: 4 or 5.
    pub levels: U32,
    /// The physical address of the [`Table`].
    pub table: U64,
    /// The checksum of [`Fixed`]. The other parts of the table change while programs run, and so
    /// have none.
    pub checksum: U64,
}

/// Everything that a CPU needs to run programs, except for the programs' own pages and page tables.
#[repr(C)]
pub struct Table {
    /// The part that changes only when the runner is replaced.
    pub fixed: Fixed,
    /// The part that all CPUs read and write.
    pub shared: Shared,
    /// A page for each CPU. The first is that of the kernel's CPU.
    pub cpus: [Cpu; MAX_CPUS],
    /// A slot for each program.
    pub programs: [Program; MAX_PROGRAMS],
}

/// The part of the [`Table`] that changes only when the runner is replaced.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C, align(4096))]
pub struct Fixed {
    /// The runner's machine code.
    pub code: [u8; 4096],
    /// The interrupt descriptor table, whose gates lead to the runner.
    pub idt: [u128; 256],
    /// The page tables that map the [`Table`], from level 1 up. Each program's table of level 4
    /// links to the one of level 3. Those of levels 4 and 5 are the root for a CPU that has no
    /// program.
    pub tables: [[u64; 512]; 5],
}

/// The part of the [`Table`] through which the CPUs and the kernel coordinate.
#[derive(FromBytes)]
#[repr(C, align(4096))]
pub struct Shared {
    /// The [`state`] of each slot. Only the runner and [`Programs`](crate::Programs) should write
    /// these. A wrong value can stall or end a program, but cannot make that type use or free a
    /// page that the program does not own.
    pub states: [AtomicU64; MAX_PROGRAMS],
    /// For each slot, the CPU that ran it last.
    pub last_cpus: [AtomicU8; MAX_PROGRAMS],
    /// For each slot, not 0 if the kernel wants the program back. When its turn is over, its CPU
    /// then leaves it `TRAPPED` and not `READY`.
    pub is_wanted: [AtomicU8; MAX_PROGRAMS],
    /// CR3 for a CPU that has no program.
    pub idle_root: AtomicU64,
    /// The length of a program's turn on a CPU, in counts of the local APIC's timer.
    pub turn: AtomicU64,
    /// The APIC id of the kernel's CPU.
    pub kernel_apic: AtomicU64,
    /// How many other CPUs run programs.
    pub other_cpus: AtomicU64,
    /// Not 0 if the other CPUs are to halt for good.
    pub is_closing: AtomicU64,
    /// A bit for each kind of interrupt that was meant for the kernel, but arrived while its CPU
    /// was in the runner. The kernel raises these again afterwards.
    pub missed: AtomicU64,
    /// The rate of the time-stamp counter, which is the monotonic clock.
    pub ticks_per_ms: AtomicU64,
    /// The Unix time at which the time-stamp counter was 0, in nanoseconds.
    pub epoch: AtomicU64,
    /// The id of the program that was started last.
    pub last_id: AtomicU64,
    /// Not 0 while the kernel is polling for traps, so that a CPU need not wake it with an
    /// interrupt.
    pub is_kernel_polling: AtomicU64,
    /// The lower half says for how many ticks a CPU polls for the answer to a trap before it halts.
    /// The upper half says for how many it is first [`waiting`] in the program's address
    /// space. Older kernels leave that half 0, and older runners need it to be.
    pub polling_ticks: AtomicU64,
}

/// What lies in the page of [`Shared`], [`Self::OFFSET`] bytes from its start. Older kernels and
/// runners leave all of it 0, and need none of it.
#[derive(FromBytes)]
#[repr(C)]
pub struct SharedAdditions {
    /// Not 0 if the runner is one that can be [`waiting`].
    pub can_wait: AtomicU64,
    /// The monotonic time in nanoseconds at which a hop last brought another initrd.
    pub initrd_time: AtomicU64,
    /// For each CPU, one of the values in [`waiting`].
    pub waiting: [AtomicU64; MAX_CPUS],
}

impl SharedAdditions {
    /// An offset behind the last field of [`Shared`].
    pub const OFFSET: usize = 2048;
}

/// Whether a CPU is waiting for the answer to a trap in the address space of its last program.
pub mod waiting {
    /// It is not.
    pub const NO: u64 = 0;
    /// It is, and may go on using the translations that it has cached.
    pub const YES: u64 = 1;
    /// It is, and the program's mappings have changed meanwhile.
    pub const OUTDATED: u64 = 2;
}

/// What the runner keeps for one CPU. The CPU's two stacks take the rest of the page.
#[repr(C, align(4096))]
pub struct Cpu {
    /// The CPU's global descriptor table.
    pub gdt: [AtomicU64; 8],
    /// The CPU's task state segment, which points to its stacks.
    pub tss: [AtomicU64; 13],
    /// The id of the CPU's local APIC.
    pub apic: AtomicU64,
    /// Not 0 from the CPU's start until it has halted for good.
    pub is_up: AtomicU64,
    /// Not 0 if the CPU may be waiting for an interrupt.
    pub is_idle: AtomicU64,
    /// The slot that the CPU ran last.
    pub slot: AtomicU64,
    /// Not 0 while the CPU is running the program in [`Self::slot`].
    pub has_program: AtomicU64,
    /// On the kernel's CPU, the stack pointer and CR3 with which the runner returns to the kernel.
    pub kernel: [AtomicU64; 2],
    /// The time-stamp counter when the CPU last entered a program.
    pub entered_at: AtomicU64,
    /// Not 0 while the CPU's timer is known to be running.
    pub is_timed: AtomicU64,
}

/// The slot of one program.
#[derive(FromBytes)]
#[repr(C, align(4096))]
pub struct Program {
    /// The registers, which the runner loads and saves.
    pub context: Context,
    pub(crate) process: Process,
}

/// A program's registers while no CPU is running it.
#[derive(FromBytes)]
#[repr(C, align(16))]
#[expect(missing_docs, reason = "they are registers")]
pub struct Context {
    /// RAX, RBX, RCX, RDX, RSI, RDI, RBP, and R8 to R15.
    pub registers: [u64; 15],
    /// The interrupt vector of the program's last trap, or [`Self::BROKEN`].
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
    /// For how many ticks the program has run.
    pub user_ticks: u64,
    /// The x87 and SSE registers, as FXSAVE writes them.
    pub fpu: [u8; 512],
}

impl Context {
    /// A value of [`Self::vector`]: the runner itself has faulted, and has not saved the program's
    /// registers.
    pub const BROKEN: u64 = 256;
}

/// The part of a slot that only the kernel reads and writes.
#[derive(FromBytes)]
#[repr(C)]
pub(crate) struct Process {
    pub id: u64,
    pub hops: u64,
    pub pages: u64,
    /// The exit status once the program has ended. While it sleeps, the time at which it wakes.
    pub outcome: u64,
    pub brk_start: u64,
    pub brk: u64,
    /// Older kernels start the search of `mmap` here. This one leaves it at the top.
    pub mapped_from: u64,
    pub name: Text<120>,
    /// The output since the last newline, which is printed when the line is complete.
    pub line: Text<744>,
    /// The open files. The extra page says which descriptors lead to each. In a program without
    /// one, file `n` is descriptor `3 + n`.
    pub files: [OpenFile; MAX_FILES],
    /// The physical address of the program's [`ProcessExtra`](crate::process_extra::ProcessExtra).
    /// A program of version 1 has 0 here until its next trap.
    pub extra: u64,
}

#[derive(FromBytes)]
#[repr(C)]
pub(crate) struct OpenFile {
    /// The file's name. For the directory, it is the last name that has been listed. In a program
    /// without an extra page, an empty name means that the entry is not in use.
    pub name: Text<256>,
    pub offset: u64,
}

/// A string of up to `N` bytes. Its length may have come in damaged, so it is clamped when read.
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

    /// Replaces the content with as much of `bytes` as fits.
    pub fn set(&mut self, bytes: &[u8]) {
        self.len = 0;
        self.push(&bytes[..bytes.len().min(N)]);
    }

    /// Appends `bytes` if all of them fit, and says whether they did.
    pub fn push(&mut self, bytes: &[u8]) -> bool {
        let len = self.get().len();
        let Some(room) = self.bytes.get_mut(len..len + bytes.len()) else { return false };
        room.copy_from_slice(bytes);
        self.len = (len + bytes.len()) as u64;
        true
    }
}

const _: () = assert!(core::mem::offset_of!(Shared, polling_ticks) < SharedAdditions::OFFSET);
// Released kernels hand these structs over, so any change to them needs a new `VERSION`.
const _: () = assert!(
    size_of::<Table>() == 296 << 12 && size_of::<Context>() == 720 && size_of::<Process>() == 7472
);
