//! All that talks to the CPU and to the PC's fixed devices.
//!
//! The kernel runs on one CPU. Interrupts are on only while it is idle, so no code of the kernel is
//! ever interrupted.

use core::arch::global_asm;

pub mod apic;
pub mod clock;
pub mod idle;
pub mod layout;
pub mod paging;
pub mod power;
pub mod serial;
pub mod trap;

#[cfg(target_os = "none")]
global_asm!(include_str!("setup.s"), include_str!("entry.s"), options(att_syntax, raw));

global_asm!(include_str!("trap.s"), options(att_syntax));

/// Sets up the handling of faults, unless `resident` tables do that, and checks that the CPU will do.
///
/// # Safety
/// 1. It is called once.
pub unsafe fn init(resident: Option<trap::ResidentTables>) {
    if resident.is_none() {
        // SAFETY: the caller's promise is passed on.
        unsafe { trap::init() };
    }
    if !paging::has_no_execute() {
        crate::println!(
            "error: Baton needs a CPU that has the no-execute bit (NX or XD), and has it turned on"
        );
        power::exit(power::PANIC_STATUS);
    }
}

/// Writes to a port of one of the PC's fixed devices.
pub fn write_port(port: u16, value: u8) {
    // SAFETY: none of the devices that this module drives can reach memory.
    unsafe { x86_64::instructions::port::Port::new(port).write(value) }
}

/// Reads from such a port.
pub fn read_port(port: u16) -> u8 {
    // SAFETY: none of the devices that this module drives can reach memory.
    unsafe { x86_64::instructions::port::Port::new(port).read() }
}
