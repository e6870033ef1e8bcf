//! Devices of the PC that more than one addition drives, and the core does not.

pub mod apic;
pub mod rtc;
