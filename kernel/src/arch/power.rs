//! Ending the machine.

use x86_64::instructions::port::Port;
use x86_64::instructions::{hlt, interrupts};

use super::write_port;

/// The largest status that QEMU's exit device can report: QEMU exits with twice it, plus one.
pub const MAX_STATUS: u8 = 127;
/// The status after a panic or an exception.
pub const PANIC_STATUS: u8 = 101;

/// Ends QEMU through its exit device, or else powers it off, or else halts.
pub fn exit(status: u8) -> ! {
    const USUAL_EXIT_PORT: u16 = 0xf4;
    const DEFAULT_EXIT_PORT: u16 = 0x501;
    const QEMU_ACPI_CONTROL: u16 = 0x604;
    const SOFT_OFF: u16 = 0x2000;
    write_port(USUAL_EXIT_PORT, status);
    write_port(DEFAULT_EXIT_PORT, status);
    // SAFETY: the kernel has nothing left to lose.
    unsafe { Port::new(QEMU_ACPI_CONTROL).write(SOFT_OFF) };
    loop {
        interrupts::disable();
        hlt();
    }
}
