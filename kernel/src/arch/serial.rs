//! The serial port COM1, which is the console.
//!
//! No key may be lost in a kexec. So the kernel has no buffer for input: a byte stays in the UART until
//! the shell wants it, and the UART's queue is never reset. QEMU holds further input back meanwhile.

use baton_mem::progress;
use uart_16550::Uart16550;
use uart_16550::backend::PioBackend;
use uart_16550::spec::registers::IER;

use super::write_port;

const COM1: u16 = 0x3f8;

/// The driver keeps no state that matters, so even a panic in the middle of a write can print.
fn uart() -> Uart16550<PioBackend> {
    // SAFETY: on a PC these ports are a UART, or nothing.
    unsafe { Uart16550::new_port(COM1) }.expect("COM1 is a valid port")
}

/// Sets 115200 baud and 8N1. The driver's own `init` would throw pending input away.
pub fn init() {
    const DIVISOR: u16 = COM1;
    const LINE_CONTROL: u16 = COM1 + 3;
    const MODEM_CONTROL: u16 = COM1 + 4;
    for (port, value) in [
        (LINE_CONTROL, 0x83),
        (DIVISOR, 1),
        (DIVISOR + 1, 0),
        (LINE_CONTROL, 0x03),
        (MODEM_CONTROL, 0x0b),
    ] {
        write_port(port, value);
    }
}

/// Makes input end a halt.
pub(super) fn enable_interrupt() {
    // Turning it off first makes input that is waiting already raise a new interrupt.
    uart().disable_interrupts(IER::all());
    uart().enable_interrupts(IER::DATA_READY);
}

/// The next byte of input, if there is one.
pub fn read() -> Option<u8> {
    uart().try_receive_byte().ok()
}

/// Sends one byte. If nobody reads the console this waits for as long as that lasts, which is no hang.
pub fn write(byte: u8) {
    while uart().try_send_byte(byte).is_err() {
        progress::note();
    }
}
