//! Ending the machine.
//!
//! Under QEMU a test wants an exit status, which a special device passes on. Any other machine is
//! switched off in the way that its ACPI tables describe.

use baton_boot::power::{SoftOff, soft_off};
use baton_mem::{DirectMap, PhysMemory, Span, SpanSet};
use spin::Once;
use x86_64::instructions::port::Port;
use x86_64::instructions::{hlt, interrupts};

use super::write_port;

/// The largest status that QEMU's exit device can report: QEMU exits with twice it, plus one.
pub const MAX_STATUS: u8 = 127;
/// The status after a panic or an exception.
pub const PANIC_STATUS: u8 = 101;

/// Where the firmware's tables are.
struct Acpi {
    root_pointer: u64,
    /// The memory in which they can be read.
    mapped: SpanSet,
}

static ACPI: Once<Acpi> = Once::new();

/// Tells this module where the firmware's tables are.
pub fn learn(root_pointer: u64, mapped: SpanSet) {
    ACPI.call_once(|| Acpi { root_pointer, mapped });
}

/// Lets `read` look at the firmware's tables, from their root pointer on.
pub fn with_acpi<T>(read: impl FnOnce(&dyn PhysMemory, u64) -> T) -> Option<T> {
    let acpi = ACPI.get()?;
    // SAFETY: it is all mapped, and the firmware's tables do not change.
    Some(read(&unsafe { DirectMap::new(0, &acpi.mapped) }, acpi.root_pointer))
}

/// Ends QEMU through its exit device, or else switches the machine off, or else halts.
pub fn exit(status: u8) -> ! {
    exit_qemu(status);
    switch_off()
}

/// Ends QEMU through its exit device, and returns if there is none. It needs no ACPI tables.
pub fn exit_qemu(status: u8) {
    const USUAL_EXIT_PORT: u16 = 0xf4;
    const DEFAULT_EXIT_PORT: u16 = 0x501;
    write_port(USUAL_EXIT_PORT, status);
    write_port(DEFAULT_EXIT_PORT, status);
}

fn switch_off() -> ! {
    const AS_ON_QEMU: SoftOff = SoftOff::Word(0x604, 0x2000);
    let writes = with_acpi(soft_off).flatten();
    let is_mapped = |addr: u64| {
        Span::covering(addr, 1)
            .zip(ACPI.get())
            .is_some_and(|(page, acpi)| acpi.mapped.contains(page))
    };
    for write in writes.unwrap_or([Some(AS_ON_QEMU), None]).into_iter().flatten() {
        // SAFETY: the kernel has nothing left to lose.
        unsafe {
            match write {
                SoftOff::Word(port, value) => Port::new(port).write(value),
                SoftOff::Byte(port, value) => Port::new(port).write(value),
                SoftOff::Memory(addr, value) if is_mapped(addr) => {
                    (addr as *mut u8).write_volatile(value)
                }
                SoftOff::Memory(..) => {}
            }
        }
    }
    loop {
        interrupts::disable();
        hlt();
    }
}
