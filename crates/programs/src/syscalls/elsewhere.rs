//! `linux-raw-sys` has the calls of x86_64 only on that CPU. On any other, this crate serves to
//! check a handover, and no program runs.

use crate::caller::Caller;
use crate::next::{End, Next};

pub fn run(_: &mut Caller<'_, '_>) -> Next {
    Next::End(End::Signal(linux_raw_sys::general::SIGSYS))
}
