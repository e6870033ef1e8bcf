//! The stand-in for `recovery::for_others`. Without recovery no kernel outlives a crash, so there is
//! nothing to tell or to ask.
#![allow(dead_code, reason = "each addition uses a part")]

pub fn is_net_active() -> bool {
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
