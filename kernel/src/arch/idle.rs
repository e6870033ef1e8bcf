//! Halting until the serial port or the timer has news.

use core::sync::atomic::{AtomicBool, Ordering};

use spin::Once;
use x86_64::instructions::interrupts;
use x86_64::registers::model_specific::Msr;

use super::clock::{PIT_COMMAND, PIT_HZ};
use super::{serial, write_port};

pub(super) const TIMER_VECTOR: usize = 32;
const TICK_HZ: u64 = 50;

/// Set by the timer's interrupt handler.
pub(super) static TICKED: AtomicBool = AtomicBool::new(false);

/// Halts until the next interrupt, and says whether the timer has ticked since the last call.
pub fn wait() -> bool {
    static READY: Once = Once::new();
    READY.call_once(|| {
        start_timer();
        init_pic();
        route_pic_to_cpu();
        serial::enable_interrupt();
    });
    interrupts::enable_and_hlt();
    interrupts::disable();
    TICKED.swap(false, Ordering::Relaxed)
}

fn start_timer() {
    const CHANNEL_0: u16 = 0x40;
    const PERIODIC: u8 = 0x34;
    write_port(PIT_COMMAND, PERIODIC);
    ((PIT_HZ / TICK_HZ) as u16)
        .to_le_bytes()
        .into_iter()
        .for_each(|byte| write_port(CHANNEL_0, byte));
}

fn init_pic() {
    const START: u8 = 0x11;
    const AUTO_END_OF_INTERRUPT: u8 = 0x03;
    const ONLY_TIMER_AND_COM1: u8 = !(1 | 1 << 4);
    let first = [TIMER_VECTOR as u8, 1 << 2, AUTO_END_OF_INTERRUPT, ONLY_TIMER_AND_COM1];
    let second = [TIMER_VECTOR as u8 + 8, 2, AUTO_END_OF_INTERRUPT, 0xff];
    for (port, settings) in [(0x20, first), (0xa0, second)] {
        write_port(port, START);
        settings.into_iter().for_each(|byte| write_port(port + 1, byte));
    }
}

/// UEFI and Linux may leave the local APIC deaf to the PIC.
fn route_pic_to_cpu() {
    const APIC_BASE: Msr = Msr::new(0x1b);
    const ENABLED: u64 = 1 << 11;
    const X2APIC: u64 = 1 << 10;
    const SOFTWARE_ENABLE: (u32, u32) = (0xf0, 0x1ff);
    const TIMER_MASKED: (u32, u32) = (0x320, 1 << 16);
    const LINT0_FROM_PIC: (u32, u32) = (0x350, 0x700);
    // SAFETY: every x86_64 CPU has these registers, and the APIC's page is in the first 4 GiB.
    unsafe {
        let base = APIC_BASE.read();
        for (register, value) in [SOFTWARE_ENABLE, TIMER_MASKED, LINT0_FROM_PIC] {
            if base & X2APIC != 0 {
                Msr::new(0x800 + register / 16).write(value.into());
            } else if base & ENABLED != 0 {
                ((base & !0xfff | u64::from(register)) as *mut u32).write_volatile(value);
            }
        }
    }
}
