//! What happens at a panic or an exception: the kernel prints a report, and ends the machine.
//!
//! With the addition `recovery`, another kernel takes over before it comes to that.

use core::arch::asm;
use core::fmt;

use baton_console::report::{Cause, Report, Trap};
use baton_mem::{PAGE_SIZE, Span};
use x86_64::registers::control::Cr2;

use crate::arch::trap::TrapFrame;
use crate::arch::{layout, power};
use crate::image::manifest;
use crate::{ADDITIONS, print};

const MAX_CALLS: usize = 31;

#[cfg_attr(target_os = "none", panic_handler)]
#[cfg_attr(not(target_os = "none"), expect(dead_code, reason = "the host has its own"))]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    let message = fmt::from_fn(|f| match info.location() {
        Some(location) => write!(f, "{}\n  in {location}", info.message()),
        None => write!(f, "{}", info.message()),
    });
    for addition in ADDITIONS {
        addition.on_panic(&message);
    }
    let frame_pointer;
    // SAFETY: this only reads a register.
    unsafe { asm!("mov {}, rbp", out(reg) frame_pointer) };
    report_and_exit(Cause::Panic(&message), frame_pointer)
}

/// Where the kernel's descriptor tables lead every exception.
#[unsafe(no_mangle)]
extern "C" fn baton_trap(frame: &TrapFrame) -> ! {
    const RBP: usize = 6;
    let TrapFrame { registers, vector, error_code, rip, rflags, rsp, .. } = *frame;
    let trap = Trap { registers, vector, error_code, rip, rflags, rsp, cr2: Cr2::read_raw() };
    let name = trap.name(layout::image().addr()..layout::image().end_addr());
    report_and_exit(Cause::Trap(name, trap), registers[RBP])
}

fn report_and_exit(cause: Cause<'_>, frame_pointer: u64) -> ! {
    let calls = &return_addresses(frame_pointer);
    let report =
        Report { cause, build_id: manifest().build_id(), base: layout::image().addr(), calls };
    print!("\n{report}");
    power::exit(power::PANIC_STATUS)
}

/// Follows the frame pointers for as long as they stay on a stack.
fn return_addresses(mut frame_pointer: u64) -> [u64; MAX_CALLS] {
    let mut calls = [0; MAX_CALLS];
    for call in &mut calls {
        // The first page of a stack is its guard, and a frame starts with two words.
        let holds_frame = |stack: &Span| {
            (stack.addr() + PAGE_SIZE..=stack.end_addr() - 16).contains(&frame_pointer)
        };
        if !layout::stacks().iter().any(holds_frame) {
            break;
        }
        // SAFETY: both words lie on a mapped stack.
        [frame_pointer, *call] = unsafe { (frame_pointer as *const [u64; 2]).read_unaligned() };
    }
    calls
}
