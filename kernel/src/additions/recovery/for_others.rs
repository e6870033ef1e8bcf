//! What the other additions ask of recovery. `additions` has a stand-in for a build without it.
#![allow(dead_code, reason = "the other additions may be left out")]

use core::sync::atomic::Ordering::Relaxed;

use baton_recovery::Crash;

use super::net::Net;
use super::participant::Recovery;
use crate::Kernel;

/// Whether a crash would start another kernel. During a start that is so only if the predecessor has
/// left a safety net, and that kernel would then start from the handover that came in.
pub fn is_net_active() -> bool {
    Net::active().is_some()
}

/// Tells the watchdog that the kernel is about to do work that no user has asked for.
pub fn note_work(kernel: &Kernel) {
    if let Some(recovery) = kernel.participants().additions.get::<Recovery>() {
        recovery.policy.at_work();
    }
}

/// Has the trap handler stop the device whose command register has this PCI address.
pub fn note_dma(command_register: u32) {
    if let Some(net) = Net::active() {
        net.control().dma_device.store(command_register.into(), Relaxed);
    }
}

/// How many crashes the machine has survived.
pub fn crash_count() -> u64 {
    Net::active().map_or(0, |net| net.control().crashes.load(Relaxed))
}

/// The last crash, until `crash clear`.
pub fn last_crash() -> Option<&'static Crash> {
    Net::active().filter(|net| net.control().is_on_record.load(Relaxed) != 0).map(Net::crash)
}
