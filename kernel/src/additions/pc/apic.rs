//! The parts of the local APIC and the I/O APIC that the core has no use for.
//!
//! The core only takes interrupts on one CPU. Programs also need to send messages to other CPUs and
//! to time their turns, and the watchdog needs to have an interrupt delivered as an NMI.

use core::arch::x86_64::__cpuid;

use x86_64::registers::model_specific::Msr;

pub use crate::arch::apic::registers;
use crate::arch::apic::{SOFTWARE_ENABLE, Setting, end_interrupt, read_local, write_local};
use crate::arch::{read_port, write_port};

/// The vector that an NMI from outside has while the watchdog ticks. The safety net and the runner
/// both have a handler for it.
pub const LATCH_VECTOR: u8 = 0xfe;
/// The message that resets another CPU.
pub const INIT: u32 = 0x500;
/// The message that starts another CPU. The number of the page at which it starts is added.
pub const STARTUP: u32 = 0x600;
/// Bits that mean the same in an entry of the local APIC and in one of the I/O APIC.
pub const AS_NMI: u32 = 0x400;
pub const ACTIVE_LOW: u32 = 1 << 13;
pub const MASKED: u32 = 1 << 16;

fn write(register: u32, value: u32) {
    write_local(&[Setting { register, value }]);
}

/// Sets the entry for the pin at which a PC has its NMI line.
pub fn set_lint1(entry: u32) {
    const LINT1: u32 = 0x360;
    write_local(&[SOFTWARE_ENABLE]);
    write(LINT1, entry);
}

/// Takes the interrupts that wait in the local APIC, and ends them.
pub fn drain() {
    const PIC_MASK: u16 = 0x21;
    let mask = read_port(PIC_MASK);
    write_port(PIC_MASK, 0xff);
    // Two interrupts can be waiting: an NMI from outside, and another CPU's wake-up.
    for _ in 0..2 {
        // SAFETY: every interrupt has a handler, which returns with interrupts off.
        unsafe { core::arch::asm!("sti", "nop", "cli") };
        end_interrupt();
    }
    write_port(PIC_MASK, mask);
}

/// This CPU's APIC id.
pub fn this_cpu() -> u8 {
    (__cpuid(1).ebx >> 24) as u8
}

/// Sends a vector, [`INIT`] or [`STARTUP`] to the CPU with this APIC id, or else to all others.
pub fn send(to: Option<u8>, message: u32) {
    const ASSERT: u32 = 1 << 14;
    const ALL_OTHERS: u32 = 3 << 18;
    const COMMAND: u32 = 0x300;
    const IS_BUSY: u32 = 1 << 12;
    let (low, id) = (message | ASSERT | to.map_or(ALL_OTHERS, |_| 0), u32::from(to.unwrap_or(0)));
    if registers().is_some() {
        write(COMMAND + 0x10, id << 24);
        write(COMMAND, low);
        while read_local(COMMAND) & IS_BUSY != 0 {}
    } else {
        // SAFETY: an x2APIC has this register. The fences make sure that the other CPU sees all
        // earlier writes when the message arrives.
        unsafe {
            core::arch::asm!("mfence", "lfence");
            Msr::new(0x800 + COMMAND / 16).write(u64::from(id) << 32 | u64::from(low));
        }
    }
}

/// Routes `pin` of the I/O APIC at `io_apic` to this CPU, with `bits` in its entry.
pub fn route(io_apic: u32, pin: u8, bits: u32) {
    const FIRST_ENTRY: u32 = 0x10;
    let (entry, destination) = (FIRST_ENTRY + 2 * u32::from(pin), u32::from(this_cpu()) << 24);
    let (select, window) = (io_apic as usize as *mut u32, (io_apic as usize + 0x10) as *mut u32);
    for (register, value) in [(entry + 1, destination), (entry, bits)] {
        // SAFETY: the firmware has named the device, which lies in the first 4 GiB.
        unsafe {
            select.write_volatile(register);
            window.write_volatile(value);
        }
    }
}
