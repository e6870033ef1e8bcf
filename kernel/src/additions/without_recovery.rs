//! The stand-in for `recovery::for_others` in a build without recovery.
//!
//! Other additions call those functions whether or not recovery is built in. Without it a crash
//! ends the machine, so there is never a net or an earlier crash.
#![allow(dead_code, reason = "each addition uses a part")]

pub use core::convert::identity as joined;

pub type Joined<P> = P;

pub fn is_net_active() -> bool {
    false
}

pub fn is_ending_trial(_: &crate::participants::ByType) -> bool {
    false
}

pub fn crash_count() -> u64 {
    0
}

pub fn last_crash() -> Option<&'static str> {
    None
}

pub fn note_dma(_: u32) {}

pub fn note_work(_: &crate::Kernel) {}

pub fn identity_words(_: &crate::Kernel) -> alloc::string::String {
    alloc::string::String::new()
}
