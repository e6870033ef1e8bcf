//! The stand-in for the system calls when this crate is not built for x86_64.
//!
//! `linux-raw-sys` has the numbers and structs of x86_64 only on that CPU. On any other, host tools
//! use this crate only to check a handover, and no program runs.

use crate::caller::Caller;
use crate::next::{End, Next};

pub fn run(_: &mut Caller<'_, '_>) -> Next {
    Next::End(End::Signal(linux_raw_sys::general::SIGSYS))
}
