//! The vDSO, a small shared library with which a program reads the clocks.
//!
//! A system call has to wait for the kernel, and during a hop there is none. The vDSO computes the
//! time from the time-stamp counter instead. `vdso.s` lays out the whole ELF file.

use core::arch::global_asm;

use baton_programs::format::VDSO_CLOCK;
use linux_raw_sys::general::*;

global_asm!(
    include_str!("vdso.s"),
    clock = const VDSO_CLOCK,
    clock_gettime = const __NR_clock_gettime,
    wall_clocks = const 1 << CLOCK_REALTIME | 1 << CLOCK_REALTIME_COARSE | 1 << CLOCK_TAI,
    monotonic_clocks = const 1 << CLOCK_MONOTONIC
        | 1 << CLOCK_MONOTONIC_RAW
        | 1 << CLOCK_MONOTONIC_COARSE
        | 1 << CLOCK_BOOTTIME,
    options(att_syntax),
);

unsafe extern "C" {
    safe static vdso: [u8; 0];
    safe static vdso_end: [u8; 0];
}

pub fn image() -> &'static [u8] {
    let len = vdso_end.as_ptr().addr() - vdso.as_ptr().addr();
    // SAFETY: the two symbols enclose the vDSO, which is read-only data.
    unsafe { core::slice::from_raw_parts(vdso.as_ptr(), len) }
}
