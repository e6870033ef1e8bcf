//! The CPU's local interrupt controller, the APIC.
//!
//! The core takes its two interrupts from the PC's old controller, the PIC. Those pass through the APIC,
//! which the firmware or the predecessor may have set up in any way.

use core::time::Duration;

use baton_mem::Frame;
use x86_64::registers::model_specific::Msr;

use super::clock;

pub const SOFTWARE_ENABLE: Setting = Setting { register: 0xf0, value: 0x1ff };
pub const TIMER_MASKED: Setting = Setting { register: 0x320, value: 1 << 16 };
const TIMER_START: u32 = 0x380;

/// A value for one of the APIC's registers.
#[derive(Clone, Copy)]
pub struct Setting {
    pub register: u32,
    pub value: u32,
}

/// Lets the PIC's interrupts through, which UEFI and Linux may have blocked.
pub fn accept_pic() {
    const LINT0_FROM_PIC: Setting = Setting { register: 0x350, value: 0x700 };
    write_local(&[SOFTWARE_ENABLE, TIMER_MASKED, LINT0_FROM_PIC]);
}

/// Ends the interrupt that has last woken this CPU, if that came through the local APIC.
pub fn end_interrupt() {
    write_local(&[Setting { register: 0xb0, value: 0 }]);
}

/// How far the APIC's timer counts in `time`. A timer that was running runs on afterwards.
pub fn timer_counts(time: Duration) -> u64 {
    const UNDIVIDED: Setting = Setting { register: 0x3e0, value: 0xb };
    const COUNT: u32 = 0x390;
    let before = [TIMER_MASKED.register, TIMER_START]
        .map(|register| Setting { register, value: read_local(register) });
    write_local(&[
        SOFTWARE_ENABLE,
        TIMER_MASKED,
        UNDIVIDED,
        Setting { register: TIMER_START, value: u32::MAX },
    ]);
    let start = clock::now();
    while clock::between(start, clock::now()) < time / 10 {}
    let (counted, took) = (u32::MAX - read_local(COUNT), clock::between(start, clock::now()));
    write_local(&before);
    (u128::from(counted) * time.as_micros() / took.as_micros().max(1))
        .clamp(10_000, u32::MAX.into()) as u64
}

/// Makes the APIC's own timer raise the interrupt `vector` once in each `period`.
pub fn start_timer(vector: u8, period: Duration) {
    const PERIODIC: u32 = 1 << 17;
    let entry = Setting { value: PERIODIC | u32::from(vector), ..TIMER_MASKED };
    write_local(&[entry, Setting { register: TIMER_START, value: timer_counts(period) as u32 }]);
}

fn base() -> u64 {
    // SAFETY: every x86_64 CPU has this register.
    unsafe { Msr::new(0x1b).read() }
}

/// The page in which the APIC's registers are mapped, unless it is in x2APIC mode.
pub fn page() -> Frame {
    Frame::at(base() & !0xfff).expect("it is a physical address")
}

/// That page, or `None` in x2APIC mode, where the registers are MSRs.
pub fn registers() -> Option<Frame> {
    const X2APIC: u64 = 1 << 10;
    (base() & X2APIC == 0).then(page)
}

pub fn read_local(register: u32) -> u32 {
    // SAFETY: every x86_64 CPU has these registers, and their page is in the first 4 GiB.
    unsafe {
        match registers() {
            Some(page) => ((page.addr() + u64::from(register)) as *const u32).read_volatile(),
            None => Msr::new(0x800 + register / 16).read() as u32,
        }
    }
}

pub fn write_local(settings: &[Setting]) {
    let page = registers();
    for &Setting { register, value } in settings {
        // SAFETY: every x86_64 CPU has these registers, and their page is in the first 4 GiB.
        unsafe {
            match page {
                Some(page) => {
                    ((page.addr() + u64::from(register)) as *mut u32).write_volatile(value)
                }
                None => Msr::new(0x800 + register / 16).write(value.into()),
            }
        }
    }
}
