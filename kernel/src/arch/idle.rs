//! Halting the CPU until a key comes or the timer ticks.
//!
//! An interrupt does nothing but end the halt. The shell then looks for itself what has happened.

use core::sync::atomic::{AtomicU64, Ordering};
use core::time::Duration;

use spin::Once;
use x86_64::instructions::interrupts;

use super::clock::{self, PIT_COMMAND, PIT_HZ};
use super::{apic, read_port, serial, write_port};

const TIMER_VECTOR: usize = 32;
const TICK_HZ: u64 = 50;

/// Calls `work`, and halts until the next interrupt unless that returns `true`. It returns whether the
/// timer has ticked since the last time that it said so.
pub fn wait(work: impl FnOnce() -> bool) -> bool {
    static READY: Once = Once::new();
    static LAST_WORK: AtomicU64 = AtomicU64::new(0);
    READY.call_once(|| {
        start_pit();
        let has_pic = init_pic();
        apic::accept_pic();
        if !(has_pic && clock::has_pit()) {
            // Without a PIC a key ends no halt either, and is found at the next tick.
            apic::start_timer(TIMER_VECTOR as u8, Duration::from_millis(1000 / TICK_HZ));
        }
        serial::enable_interrupt();
        LAST_WORK.store(clock::now(), Ordering::Relaxed);
    });
    if work() {
        // Interrupts that are pending get their chance even if there is always more work.
        interrupts::enable();
        x86_64::instructions::nop();
    } else {
        interrupts::enable_and_hlt();
    }
    interrupts::disable();
    apic::end_interrupt();
    // A key ends a halt too, and must not count as a tick. So half a tick has to have passed.
    let (now, least) = (clock::now(), clock::ticks_per_ms() * 1000 / TICK_HZ / 2);
    let is_time = |last: u64| (now.wrapping_sub(last) >= least).then_some(now);
    LAST_WORK.fetch_update(Ordering::Relaxed, Ordering::Relaxed, is_time).is_ok()
}

fn start_pit() {
    const CHANNEL_0: u16 = 0x40;
    const PERIODIC: u8 = 0x34;
    write_port(PIT_COMMAND, PERIODIC);
    for byte in ((PIT_HZ / TICK_HZ) as u16).to_le_bytes() {
        write_port(CHANNEL_0, byte);
    }
}

/// Returns whether the machine has a PIC.
fn init_pic() -> bool {
    const START: u8 = 0x11;
    const AUTO_END_OF_INTERRUPT: u8 = 0x03;
    const ONLY_TIMER_AND_COM1: u8 = !(1 | 1 << 4);
    let first = [TIMER_VECTOR as u8, 1 << 2, AUTO_END_OF_INTERRUPT, ONLY_TIMER_AND_COM1];
    let second = [TIMER_VECTOR as u8 + 8, 2, AUTO_END_OF_INTERRUPT, 0xff];
    for (port, settings) in [(0x20, first), (0xa0, second)] {
        write_port(port, START);
        for byte in settings {
            write_port(port + 1, byte);
        }
    }
    read_port(0x21) == ONLY_TIMER_AND_COM1
}
