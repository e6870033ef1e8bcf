//! The CPU's descriptor tables (IDT, GDT and TSS), which say what happens at a fault or an interrupt.
//!
//! The kernel's own tables lead every exception to `baton_trap`, with a [`TrapFrame`].

use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{CS, DS, ES, SS, Segment};
use x86_64::instructions::tables::{lgdt, lidt, load_tss};
use x86_64::structures::DescriptorTablePointer;
use x86_64::structures::gdt::{Descriptor, DescriptorFlags, SegmentSelector};
use x86_64::structures::tss::TaskStateSegment;

use super::layout;

const EXCEPTIONS: usize = 32;
const NMI: usize = 2;
const STUB_SIZE: u64 = 16;
/// The selectors are those of the boot protocol, so that a successor can be entered with these tables.
const CODE: SegmentSelector = SegmentSelector(0x10);
const DATA: SegmentSelector = SegmentSelector(0x18);
const TASK: SegmentSelector = SegmentSelector(0x20);

unsafe extern "C" {
    safe static trap_stubs: [u8; 0];
    safe static wake_handler: [u8; 0];
}

/// What the stubs and the CPU have pushed.
#[repr(C)]
pub struct TrapFrame {
    pub registers: [u64; 15],
    pub vector: u64,
    pub error_code: u64,
    pub rip: u64,
    _cs: u64,
    pub rflags: u64,
    pub rsp: u64,
}

/// Descriptor tables that belong to no kernel, and stay loaded across a jump. They catch the
/// successor's faults from its first instruction on. The core makes none, but keeps those it is given.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct ResidentTables(&'static [u64; 512]);

impl ResidentTables {
    /// # Safety
    /// 1. Such tables are loaded, and their GDT has the segments of the boot protocol.
    /// 2. The upper half of `root_table` maps all that they lead to.
    #[allow(dead_code, reason = "only an addition has one")]
    pub unsafe fn new(root_table: &'static [u64; 512]) -> Self {
        Self(root_table)
    }

    /// A root page table. Every address space has to share its upper half.
    pub fn root_table(self) -> &'static [u64; 512] {
        self.0
    }
}

/// An IDT, a GDT and a TSS. All zeros is a valid value.
#[repr(C)]
pub struct Descriptors {
    idt: [u128; 256],
    gdt: [u64; 6],
    tss: TaskStateSegment,
}

/// Leaves the loader's descriptor tables for the kernel's own.
///
/// # Safety
/// 1. It is called once.
pub unsafe fn init() {
    // SAFETY: the tables are plain numbers.
    static mut TABLES: Descriptors = unsafe { core::mem::zeroed() };
    let [_, trap_stack] = layout::stacks();
    let (stack, tables) = (trap_stack.end_addr(), &raw mut TABLES);
    // SAFETY: nothing else names the tables, and `trap.s` has the handlers.
    unsafe {
        (*tables).load(trap_stubs.as_ptr() as u64, &|_| wake_handler.as_ptr() as u64, [stack; 2])
    }
}

impl Descriptors {
    /// Fills the tables and loads them. Every handler runs on one of the `stacks`, an NMI on the
    /// second, so that a bad stack pointer can be reported.
    ///
    /// # Safety
    /// 1. `stubs` is the first of 32 exception handlers, 16 bytes apart, and `interrupt` gives
    ///    the handler of each other vector.
    /// 2. They, the stacks and the tables stay mapped for as long as the tables are loaded.
    pub unsafe fn load(
        &'static mut self,
        stubs: u64,
        interrupt: &dyn Fn(u8) -> u64,
        stacks: [u64; 2],
    ) {
        self.tss = TaskStateSegment::new();
        self.tss.interrupt_stack_table = core::array::from_fn(|n| VirtAddr::new(stacks[n.min(1)]));
        // SAFETY: the TSS lives as long as the GDT.
        let Descriptor::SystemSegment(low, high) =
            (unsafe { Descriptor::tss_segment_unchecked(&self.tss) })
        else {
            unreachable!("a TSS is a system segment")
        };
        let [code, data] = [DescriptorFlags::KERNEL_CODE64, DescriptorFlags::KERNEL_DATA]
            .map(|flags| flags.bits());
        self.gdt = [0, 0, code, data, low, high];
        fill_idt(&mut self.idt, stubs, interrupt);
        // SAFETY: the selectors are those of the table just loaded, and the caller vouches for the rest.
        unsafe {
            lgdt(&pointer_to(&self.gdt));
            CS::set_reg(CODE);
            DS::set_reg(DATA);
            ES::set_reg(DATA);
            SS::set_reg(DATA);
            load_tss(TASK);
            lidt(&pointer_to(&self.idt));
        }
    }
}

/// See [`Descriptors::load`].
pub fn fill_idt(idt: &mut [u128; 256], stubs: u64, interrupt: &dyn Fn(u8) -> u64) {
    for (vector, entry) in idt.iter_mut().enumerate() {
        let handler = if vector < EXCEPTIONS {
            stubs + STUB_SIZE * vector as u64
        } else {
            interrupt(vector as u8)
        };
        *entry = gate(handler, if vector == NMI { 2 } else { 1 });
    }
}

fn pointer_to<T>(table: &T) -> DescriptorTablePointer {
    DescriptorTablePointer { limit: size_of::<T>() as u16 - 1, base: VirtAddr::from_ptr(table) }
}

/// An interrupt gate that switches to the TSS's stack number `stack`.
fn gate(handler: u64, stack: u8) -> u128 {
    const PRESENT_INTERRUPT_GATE: u128 = 0x8e << 40;
    u128::from(handler >> 16) << 48
        | PRESENT_INTERRUPT_GATE
        | u128::from(stack) << 32
        | u128::from(CODE.0) << 16
        | u128::from(handler as u16)
}
