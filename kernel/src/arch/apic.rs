//! The two interrupt controllers that lie between a device and the CPU.

use core::arch::x86_64::__cpuid;

use baton_mem::Frame;
use x86_64::registers::model_specific::Msr;

const SOFTWARE_ENABLE: (u32, u32) = (0xf0, 0x1ff);
/// The delivery mode, in an entry of either controller.
const AS_NMI: u32 = 0x400;
const MASKED: u32 = 1 << 16;

/// UEFI and Linux may leave the local APIC deaf to the PIC.
pub fn accept_pic() {
    const TIMER_MASKED: (u32, u32) = (0x320, MASKED);
    const LINT0_FROM_PIC: (u32, u32) = (0x350, 0x700);
    write_local(&[SOFTWARE_ENABLE, TIMER_MASKED, LINT0_FROM_PIC]);
}

/// Makes the board's NMI line arrive as an NMI, or else as an interrupt with this `vector`.
pub fn accept_nmi_line(vector: Option<u8>) {
    const LINT1: u32 = 0x360;
    write_local(&[SOFTWARE_ENABLE, (LINT1, vector.map_or(AS_NMI, u32::from))]);
}

/// Takes the most urgent interrupt that waits in the local APIC, and ends it. The PIC is masked.
pub fn drain() {
    const PIC_MASK: u16 = 0x21;
    const END_OF_INTERRUPT: (u32, u32) = (0xb0, 0);
    super::write_port(PIC_MASK, 0xff);
    // SAFETY: every interrupt has a handler, which returns with interrupts off.
    unsafe { core::arch::asm!("sti", "nop", "cli") };
    write_local(&[END_OF_INTERRUPT]);
}

/// The page of the local APIC's registers, unless they are MSRs.
pub fn registers() -> Option<Frame> {
    const APIC_BASE: Msr = Msr::new(0x1b);
    const X2APIC: u64 = 1 << 10;
    // SAFETY: every x86_64 CPU has this register.
    let base = unsafe { APIC_BASE.read() };
    Frame::at(base & !0xfff).filter(|_| base & X2APIC == 0)
}

fn write_local(values: &[(u32, u32)]) {
    let page = registers();
    for &(register, value) in values {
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
