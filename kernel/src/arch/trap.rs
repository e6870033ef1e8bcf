//! Descriptor tables. Every exception leads to `baton_trap`, with a [`TrapFrame`].

use spin::Once;
use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{CS, DS, ES, SS, Segment};
use x86_64::instructions::tables::{lidt, load_tss};
use x86_64::structures::DescriptorTablePointer;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable, SegmentSelector};
use x86_64::structures::tss::TaskStateSegment;

use super::{idle, layout};

const EXCEPTIONS: usize = 32;
const STUB_SIZE: u64 = 16;
/// The general registers, as a [`TrapFrame`] has them.
pub const REGISTERS: [&str; 15] = [
    "rax", "rbx", "rcx", "rdx", "rsi", "rdi", "rbp", "r8", "r9", "r10", "r11", "r12", "r13", "r14",
    "r15",
];

unsafe extern "C" {
    safe static trap_stubs: [u8; 0];
    safe static tick_handler: [u8; 0];
    safe static wake_handler: [u8; 0];
}

/// What the stubs and the CPU have pushed.
#[repr(C)]
pub struct TrapFrame {
    pub registers: [u64; REGISTERS.len()],
    pub vector: u64,
    pub error_code: u64,
    pub rip: u64,
    _cs: u64,
    pub rflags: u64,
    pub rsp: u64,
}

/// Leaves the loader's descriptor tables for the kernel's own.
pub fn init() {
    static TSS: Once<TaskStateSegment> = Once::new();
    static GDT: Once<GlobalDescriptorTable> = Once::new();
    static IDT: Once<[u128; 256]> = Once::new();

    let tss = TSS.call_once(|| {
        let mut tss = TaskStateSegment::new();
        tss.interrupt_stack_table[0] = VirtAddr::new(layout::stacks()[1].end_addr());
        tss
    });
    let mut gdt = GlobalDescriptorTable::new();
    let code = gdt.append(Descriptor::kernel_code_segment());
    let data = gdt.append(Descriptor::kernel_data_segment());
    let task = gdt.append(Descriptor::tss_segment(tss));
    GDT.call_once(|| gdt).load();

    let idt = IDT.call_once(|| {
        core::array::from_fn(|vector| match vector {
            ..EXCEPTIONS => gate(trap_stubs.as_ptr() as u64 + STUB_SIZE * vector as u64, code),
            idle::TIMER_VECTOR => gate(tick_handler.as_ptr() as u64, code),
            _ => gate(wake_handler.as_ptr() as u64, code),
        })
    });
    // SAFETY: the selectors are those of the table just loaded, and all tables are static.
    unsafe {
        CS::set_reg(code);
        DS::set_reg(data);
        ES::set_reg(data);
        SS::set_reg(data);
        load_tss(task);
        lidt(&DescriptorTablePointer {
            limit: size_of_val(idt) as u16 - 1,
            base: VirtAddr::from_ptr(idt),
        });
    }
}

/// An interrupt gate that switches to the trap stack, so that a stack overflow can be reported.
fn gate(handler: u64, code: SegmentSelector) -> u128 {
    const PRESENT_ON_TRAP_STACK: u128 = 0x8e01 << 32;
    u128::from(handler >> 16) << 48
        | PRESENT_ON_TRAP_STACK
        | u128::from(code.0) << 16
        | u128::from(handler as u16)
}
