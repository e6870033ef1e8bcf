//! Installing the runner, and running a program with it on the kernel's own CPU.
//!
//! A program that runs during a hop cannot trap into a kernel, since the kernel is being replaced.
//! It traps into the *runner* instead: the page of code in `runner.s`, which is copied to preserved
//! memory together with an IDT, and a GDT and a TSS for each CPU.

use core::arch::{asm, global_asm};
use core::mem::offset_of;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use baton_programs::Region;
use baton_programs::format::{
    ADDRESS, APIC_OFFSET, Context, Cpu, Fixed, MAX_CPUS, MAX_PROGRAMS, Program, SharedAdditions,
    Table, state, waiting,
};
use spin::Once;
use x86_64::VirtAddr;
use x86_64::instructions::tlb;
use x86_64::registers::control::{Cr0, Cr0Flags, Cr3, Cr4, Cr4Flags, Efer, EferFlags};
use x86_64::registers::model_specific::{GsBase, Msr};
use x86_64::structures::gdt::DescriptorFlags;

use crate::additions::pc::apic::LATCH_VECTOR;
use crate::arch::{paging, trap};

/// The interrupt with which one CPU wakes another.
pub const WAKE_VECTOR: u8 = 0x41;
/// The offsets in a CPU's page at which its two stacks end.
const NMI_STACK: u64 = 2048;
const TRAP_STACK: u64 = 4096 - 16;
const MISSED_NMI: u64 = 1;
const MISSED_LATCH: u64 = 2;
/// While this register is 0, `sysenter` is a fault.
const SYSENTER_CS: u32 = 0x174;
const ADDITIONS: usize = offset_of!(Table, shared) + SharedAdditions::OFFSET;
// The runner tests for these two states with one comparison.
const _: () = assert!(state::SERVING == state::TRAPPED + 1);

global_asm!(
    include_str!("runner.s"),
    idt = const offset_of!(Table, fixed.idt),
    states = const offset_of!(Table, shared.states),
    last_cpus = const offset_of!(Table, shared.last_cpus),
    is_wanted = const offset_of!(Table, shared.is_wanted),
    idle_root = const offset_of!(Table, shared.idle_root),
    turn = const offset_of!(Table, shared.turn),
    kernel_apic = const offset_of!(Table, shared.kernel_apic),
    is_closing = const offset_of!(Table, shared.is_closing),
    is_kernel_polling = const offset_of!(Table, shared.is_kernel_polling),
    polling_ticks = const offset_of!(Table, shared.polling_ticks),
    can_wait = const ADDITIONS + offset_of!(SharedAdditions, can_wait),
    waiting = const ADDITIONS + offset_of!(SharedAdditions, waiting),
    is_waiting = const waiting::YES,
    missed = const offset_of!(Table, shared.missed),
    cpus = const offset_of!(Table, cpus),
    cpus_size = const size_of::<[Cpu; MAX_CPUS]>(),
    programs = const offset_of!(Table, programs),
    apic = const APIC_OFFSET,
    is_up = const offset_of!(Cpu, is_up),
    is_idle = const offset_of!(Cpu, is_idle),
    slot = const offset_of!(Cpu, slot),
    has_program = const offset_of!(Cpu, has_program),
    kernel = const offset_of!(Cpu, kernel),
    entered_at = const offset_of!(Cpu, entered_at),
    is_timed = const offset_of!(Cpu, is_timed),
    trap_stack = const TRAP_STACK,
    program_size = const size_of::<Program>(),
    vector = const offset_of!(Context, vector),
    cs = const offset_of!(Context, cs),
    cr3 = const offset_of!(Context, cr3),
    fs_base = const offset_of!(Context, fs_base),
    user_ticks = const offset_of!(Context, user_ticks),
    fpu = const offset_of!(Context, fpu),
    broken = const Context::BROKEN,
    slots = const MAX_PROGRAMS,
    ready = const state::READY,
    running = const state::RUNNING,
    trapped = const state::TRAPPED,
    missed_nmi = const MISSED_NMI,
    missed_latch = const MISSED_LATCH,
    sysenter_cs = const SYSENTER_CS,
    wake_vector = const WAKE_VECTOR,
    options(att_syntax),
);

unsafe extern "C" {
    safe static runner: [u8; 0];
    safe static runner_exceptions: [u8; 0];
    safe static runner_interrupt: [u8; 0];
    safe static runner_latched: [u8; 0];
    safe static runner_end: [u8; 0];
}

/// Writes the runner's code and its IDT to `fixed`.
pub fn install(fixed: &mut Fixed) {
    let [exceptions, interrupt, latched, len] =
        [&runner_exceptions, &runner_interrupt, &runner_latched, &runner_end]
            .map(|label| (label.as_ptr().addr() - runner.as_ptr().addr()) as u64);
    // SAFETY: the two symbols enclose the runner, which is read-only data.
    fixed.code[..len as usize]
        .copy_from_slice(unsafe { core::slice::from_raw_parts(runner.as_ptr(), len as usize) });
    trap::fill_idt(&mut fixed.idt, ADDRESS + exceptions, &|vector| {
        ADDRESS + if vector == LATCH_VECTOR { latched } else { interrupt }
    });
    const BREAKPOINT: usize = 3;
    const OPEN_TO_RING_3: u128 = 3 << 45;
    fixed.idt[BREAKPOINT] |= OPEN_TO_RING_3;
}

/// The virtual address at which the runner finds the page of CPU `number`.
pub fn address_of_cpu(number: usize) -> u64 {
    ADDRESS + (offset_of!(Table, cpus) + number * size_of::<Cpu>()) as u64
}

/// Writes the GDT and the TSS of a CPU.
pub fn describe_cpu(region: &Region, number: usize) {
    const TSS_SIZE: u64 = 104;
    const AVAILABLE_TSS: u64 = 0x89 << 40;
    let (cpu, page) = (region.cpu(number), address_of_cpu(number));
    let base = page + offset_of!(Cpu, tss) as u64;
    let tss_low =
        (TSS_SIZE - 1) | (base & 0xff_ffff) << 16 | AVAILABLE_TSS | (base >> 24 & 0xff) << 56;
    let [code, data, user_data, user_code] = [
        DescriptorFlags::KERNEL_CODE64,
        DescriptorFlags::KERNEL_DATA,
        DescriptorFlags::USER_DATA,
        DescriptorFlags::USER_CODE64,
    ]
    .map(|flags| flags.bits());
    // The TSS has the pointers to the two stacks at bytes 36 and 44. Its I/O permission map starts
    // past its end, which denies a program every port.
    let (traps, nmis) = (page + TRAP_STACK, page + NMI_STACK);
    let tss = [
        0,
        0,
        0,
        0,
        traps << 32,
        traps >> 32 | nmis << 32,
        nmis >> 32,
        0,
        0,
        0,
        0,
        0,
        TSS_SIZE << 48,
    ];
    let words =
        [0, 0, code, data, tss_low, base >> 32, user_data, user_code].into_iter().chain(tss);
    for (slot, word) in cpu.gdt.iter().chain(&cpu.tss).zip(words) {
        slot.store(word, Relaxed);
    }
}

/// Turns SSE on. Also turns off any feature that the firmware or Linux may have left on, and that
/// would let a program enter the kernel or have registers that the runner does not save. The other
/// CPUs copy their control registers from this one, and the runner does the rest for them.
pub fn prepare_this_cpu() {
    static DONE: Once = Once::new();
    // SAFETY: the kernel uses none of these features, and paging stays as it is.
    DONE.call_once(|| unsafe {
        Cr0::update(|flags| {
            flags.remove(Cr0Flags::EMULATE_COPROCESSOR | Cr0Flags::TASK_SWITCHED);
            flags.insert(
                Cr0Flags::MONITOR_COPROCESSOR | Cr0Flags::NUMERIC_ERROR | Cr0Flags::ALIGNMENT_MASK,
            );
        });
        let kept = Cr4Flags::PHYSICAL_ADDRESS_EXTENSION
            | Cr4Flags::L5_PAGING
            | Cr4Flags::MACHINE_CHECK_EXCEPTION;
        Cr4::write(Cr4::read() & kept | Cr4Flags::OSFXSR | Cr4Flags::OSXMMEXCPT_ENABLE);
        Efer::update(|flags| flags.remove(EferFlags::SYSTEM_CALL_EXTENSIONS));
        Msr::new(SYSENTER_CS).write(0);
        GsBase::write(VirtAddr::zero());
        // After a reset the LDT lies at address 0, and the debug registers may be Linux's.
        asm!("lldt {0:x}", "mov dr7, {0}", in(reg) 0u64);
    });
}

/// A mapping of the runner in the kernel's own page tables. Dropping it removes the mapping.
pub struct Visit {
    entry: *mut u64,
}

impl Visit {
    pub fn begin(region: &Region) -> Self {
        prepare_this_cpu();
        // The descriptors are written again, so that this CPU never loads any that came in with a
        // handover.
        describe_cpu(region, 0);
        let ((root, _), (index, link)) = (Cr3::read(), region.link());
        // SAFETY: the kernel's tables are identity-mapped, and map nothing at that entry.
        unsafe {
            let entry = table_of_level_4(root.start_address().as_u64()).add(index);
            entry.write_volatile(link);
            Self { entry }
        }
    }

    /// Runs the program in `slot`, which has been taken for this CPU, until it traps or is
    /// interrupted.
    pub fn run(&self, region: &Region, slot: usize) {
        // SAFETY: the runner is mapped, and comes back with the tables, the stack and the
        // descriptors as they were.
        unsafe {
            asm!(
                "push rbx", "push rbp", "mov rbx, rdi", "call rax", "pop rbp", "pop rbx",
                in("rax") ADDRESS + 8, in("rdi") address_of_cpu(0), inout("r13") slot => _,
                out("r12") _, out("r14") _, out("r15") _, clobber_abi("C"),
            );
        }
        let missed = region.shared().missed.swap(0, SeqCst);
        // SAFETY: the kernel's handlers take these at any time.
        unsafe {
            if missed & MISSED_LATCH != 0 {
                asm!("int {}", const LATCH_VECTOR);
            }
            if missed & MISSED_NMI != 0 {
                asm!("int 2");
            }
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        // SAFETY: this is the entry that `begin` has written.
        unsafe { self.entry.write_volatile(0) };
        // The TLB still has the runner's pages, and the next table of programs may lie in other
        // ones.
        tlb::flush_all();
    }
}

/// Returns the level-4 page table that maps the lowest addresses. With four levels, that is the
/// root itself.
///
/// # Safety
/// 1. `root` is the identity-mapped root of page tables in this CPU's paging mode, and they map
///    some of the lowest addresses.
pub unsafe fn table_of_level_4(root: u64) -> *mut u64 {
    // SAFETY: the caller vouches for the root.
    (if paging::mode().five_levels { unsafe { *(root as *const u64) & !0xfff } } else { root })
        as *mut u64
}
