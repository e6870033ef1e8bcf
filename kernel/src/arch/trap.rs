//! Descriptor tables, and what happens on an exception: a report, and the end.

use spin::Once;
use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{CS, DS, ES, SS, Segment};
use x86_64::instructions::tables::{lidt, load_tss};
use x86_64::registers::control::Cr2;
use x86_64::structures::DescriptorTablePointer;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable, SegmentSelector};
use x86_64::structures::tss::TaskStateSegment;

use super::{idle, layout, power};
use crate::{print, println};

const EXCEPTIONS: usize = 32;
const STUB_SIZE: u64 = 16;
const PAGE_FAULT: u64 = 14;
const MAX_FRAMES: usize = 32;
const REGISTERS: [&str; 15] = [
    "rax", "rbx", "rcx", "rdx", "rsi", "rdi", "rbp", "r8", "r9", "r10", "r11", "r12", "r13", "r14",
    "r15",
];
const RBP: usize = 6;

unsafe extern "C" {
    safe static trap_stubs: [u8; 0];
    safe static tick_handler: [u8; 0];
    safe static wake_handler: [u8; 0];
}

/// What the stubs and the CPU have pushed.
#[repr(C)]
pub(super) struct TrapFrame {
    registers: [u64; REGISTERS.len()],
    vector: u64,
    error_code: u64,
    rip: u64,
    _cs: u64,
    rflags: u64,
    rsp: u64,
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

pub(super) extern "C" fn report(frame: &TrapFrame) -> ! {
    let address = Cr2::read_raw();
    let in_guard =
        layout::guards().iter().any(|guard| (guard.addr()..guard.end_addr()).contains(&address));
    let name = match frame.vector {
        0 => "division error",
        2 => "non-maskable interrupt",
        3 => "breakpoint",
        6 => "invalid opcode",
        8 => "double fault",
        13 => "general protection fault",
        PAGE_FAULT if in_guard => "stack overflow",
        PAGE_FAULT => "page fault",
        18 => "machine check",
        _ => "exception",
    };
    println!("\npanic: {name} (vector {}, error code {:#x})", frame.vector, frame.error_code);
    let special =
        [("rsp", frame.rsp), ("rip", frame.rip), ("rflags", frame.rflags), ("cr2", address)];
    for (index, (name, value)) in
        REGISTERS.into_iter().zip(frame.registers).chain(special).enumerate()
    {
        print!("{name:>7} {value:016x}{}", if index % 3 == 2 { "\n" } else { "" });
    }
    println!();
    backtrace_and_exit(Some(frame.rip), frame.registers[RBP])
}

/// Follows the frame pointers from `rbp`, and prints each call as an offset into the image.
pub fn backtrace_and_exit(rip: Option<u64>, mut rbp: u64) -> ! {
    let callers = core::iter::from_fn(|| {
        let on_stack = layout::stacks()
            .iter()
            .any(|stack| (stack.split_at(1).1.addr()..=stack.end_addr() - 16).contains(&rbp));
        // SAFETY: both words lie on a mapped stack.
        let [outer, return_address] =
            on_stack.then(|| unsafe { (rbp as *const [u64; 2]).read_unaligned() })?;
        rbp = outer;
        Some(return_address.wrapping_sub(1))
    });
    println!("backtrace of build {:08x}:", crate::manifest().build_id());
    for address in rip.into_iter().chain(callers).take(MAX_FRAMES) {
        println!("  at +{:#x}", address.wrapping_sub(layout::image().addr()));
    }
    power::exit(power::PANIC_STATUS)
}
