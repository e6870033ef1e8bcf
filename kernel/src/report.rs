//! What happens on a panic or an exception: a report, and the end.

use x86_64::registers::control::Cr2;

use crate::arch::trap::{REGISTERS, TrapFrame};
use crate::arch::{layout, power};
use crate::{print, println};

const PAGE_FAULT: u64 = 14;
const MAX_FRAMES: usize = 32;
const RBP: usize = 6;

#[cfg_attr(target_os = "none", panic_handler)]
#[cfg_attr(not(target_os = "none"), expect(dead_code, reason = "the host has its own"))]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    println!("\npanic: {}", info.message());
    if let Some(location) = info.location() {
        println!("  in {location}");
    }
    let rbp;
    // SAFETY: this only reads a register.
    unsafe { core::arch::asm!("mov {}, rbp", out(reg) rbp) };
    backtrace_and_exit(None, rbp)
}

#[unsafe(no_mangle)]
extern "C" fn baton_trap(frame: &TrapFrame) -> ! {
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
fn backtrace_and_exit(rip: Option<u64>, mut rbp: u64) -> ! {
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
