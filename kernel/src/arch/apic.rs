//! The two interrupt controllers that lie between a device and the CPU.

use core::arch::x86_64::__cpuid;

use x86_64::registers::model_specific::Msr;

const SOFTWARE_ENABLE: (u32, u32) = (0xf0, 0x1ff);
const AS_NMI: u32 = 0x400;
const MASKED: u32 = 1 << 16;

/// UEFI and Linux may leave the local APIC deaf to the PIC.
pub fn accept_pic() {
    const TIMER_MASKED: (u32, u32) = (0x320, MASKED);
    const LINT0_FROM_PIC: (u32, u32) = (0x350, 0x700);
    write_local(&[SOFTWARE_ENABLE, TIMER_MASKED, LINT0_FROM_PIC]);
}

/// They may leave it deaf to the board's NMI line too.
pub fn accept_nmi() {
    const LINT1_AS_NMI: (u32, u32) = (0x360, AS_NMI);
    write_local(&[SOFTWARE_ENABLE, LINT1_AS_NMI]);
}

fn write_local(registers: &[(u32, u32)]) {
    const APIC_BASE: Msr = Msr::new(0x1b);
    const ENABLED: u64 = 1 << 11;
    const X2APIC: u64 = 1 << 10;
    // SAFETY: every x86_64 CPU has these registers, and the APIC's page is in the first 4 GiB.
    unsafe {
        let base = APIC_BASE.read();
        for &(register, value) in registers {
            if base & X2APIC != 0 {
                Msr::new(0x800 + register / 16).write(value.into());
            } else if base & ENABLED != 0 {
                ((base & !0xfff | u64::from(register)) as *mut u32).write_volatile(value);
            }
        }
    }
}

/// Makes the rising edge at `pin` of the I/O APIC at `io_apic` an NMI on this CPU, or masks it.
pub fn route_as_nmi(io_apic: u32, pin: u8, is_on: bool) {
    const FIRST_ENTRY: u32 = 0x10;
    let (entry, own_id) = (FIRST_ENTRY + 2 * u32::from(pin), __cpuid(1).ebx & 0xff00_0000);
    let (select, window) = (io_apic as usize as *mut u32, (io_apic as usize + 0x10) as *mut u32);
    for (register, value) in [(entry + 1, own_id), (entry, if is_on { AS_NMI } else { MASKED })] {
        // SAFETY: the firmware has named the device, which lies in the first 4 GiB.
        unsafe {
            select.write_volatile(register);
            window.write_volatile(value);
        }
    }
}
