//! Panics and exceptions: how they get into the net, and what happens where there is none.

use core::arch::asm;
use core::fmt::Write;
use core::sync::atomic::Ordering::Relaxed;

use baton_recovery::{Crash, Identity};
use x86_64::registers::control::Cr2;
use zerocopy::FromZeros;

use super::net::Net;
use crate::arch::trap::TrapFrame;
use crate::arch::{layout, power};
use crate::{manifest, print};

/// Prints a crash, and ends the machine if that is what `on_crash=` says.
pub fn announce(net: Net, is_last: bool) {
    print!("\n{}", net.crash());
    if is_last || net.control().exits.load(Relaxed) != 0 {
        power::exit_when_able(power::PANIC_STATUS);
    }
}

#[cfg_attr(target_os = "none", panic_handler)]
#[cfg_attr(not(target_os = "none"), expect(dead_code, reason = "the host has its own"))]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    let describe = |crash: &mut Crash| {
        crash.message.clear();
        let _ = write!(crash.message, "{}", info.message());
        if let Some(location) = info.location() {
            let _ = write!(crash.message, "\n  in {location}");
        }
    };
    if let Some(net) = Net::active() {
        // SAFETY: the handler takes over, and does not return.
        unsafe {
            describe(net.crash_mut());
            asm!("int {}", const Crash::PANIC, options(noreturn));
        }
    }
    let mut crash = Crash::new_zeroed();
    describe(&mut crash);
    crash.vector = Crash::PANIC;
    // SAFETY: this only reads a register.
    unsafe { asm!("mov {}, rbp", out(reg) crash.registers[Crash::RBP]) };
    print_and_exit(&mut crash)
}

/// Where the kernel's own descriptor tables lead, until a net takes their place.
#[unsafe(no_mangle)]
extern "C" fn baton_trap(frame: &TrapFrame) -> ! {
    let mut crash = Crash::new_zeroed();
    (crash.registers, crash.vector, crash.error_code) =
        (frame.registers, frame.vector, frame.error_code);
    (crash.rip, crash.rflags, crash.rsp, crash.cr2) =
        (frame.rip, frame.rflags, frame.rsp, Cr2::read_raw());
    print_and_exit(&mut crash)
}

fn print_and_exit(crash: &mut Crash) -> ! {
    crash.kernel = Identity::new(layout::image(), manifest());
    let mut rbp = crash.registers[Crash::RBP];
    for call in &mut crash.calls[..Crash::MAX_CALLS] {
        let holds_it = |stack: &baton_mem::Span| {
            (stack.split_at(1).1.addr()..=stack.end_addr() - 16).contains(&rbp)
        };
        if layout::stacks().iter().any(holds_it) {
            // SAFETY: both words lie on a mapped stack.
            [rbp, *call] = unsafe { (rbp as *const [u64; 2]).read_unaligned() };
        }
    }
    print!("\n{crash}");
    power::exit(power::PANIC_STATUS)
}
