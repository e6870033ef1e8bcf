//! The calls that other additions make to recovery.
//!
//! Recovery may be left out of a build. So the other additions use only these functions, and
//! `without_recovery.rs` has a stand-in for each.
#![allow(dead_code, reason = "the other additions may be left out")]

use alloc::format;
use alloc::string::String;
use core::sync::atomic::Ordering::Relaxed;

use baton_recovery::{Crash, Reason, Standing};

pub use super::extension::{Joined, joined};
use super::net::Net;
use super::participant::{Purpose, Recovery};
use super::recovery;
use crate::Kernel;
use crate::participants::ByType;

/// Whether a crash would start another kernel. During a start that is true only if the predecessor
/// has left a safety net. The predecessor would then come back, with the handover that this kernel
/// was given.
pub fn is_net_active() -> bool {
    Net::active().is_some()
}

/// Tells the watchdog that the kernel is about to do work that no user has asked for.
pub fn note_work(kernel: &Kernel) {
    if let Some(recovery) = recovery(kernel) {
        recovery.policy.at_work();
    }
}

/// Tells the trap handler to turn off a device's DMA after a crash. `command_register` is the PCI
/// address of the device's command register.
pub fn note_dma(command_register: u32) {
    if let Some(net) = Net::active() {
        net.control().dma_device.store(command_register.into(), Relaxed);
    }
}

/// Whether the jump that is about to happen ends a trial, and so has not been asked for.
pub fn is_ending_trial(participants: &ByType) -> bool {
    let loaded = participants.get::<Recovery>().and_then(|recovery| recovery.loaded.as_ref());
    loaded.is_some_and(|loaded| matches!(loaded.purpose, Purpose::Rollback(Reason::TrialEnded)))
}

/// How many crashes the machine has survived.
pub fn crash_count() -> u64 {
    Net::active().map_or(0, |net| net.control().crashes.load(Relaxed))
}

/// The record of the last crash, unless `crash clear` has removed it.
pub fn last_crash() -> Option<&'static Crash> {
    Net::active().filter(|net| net.control().is_on_record.load(Relaxed) != 0).map(Net::crash)
}

/// The words about trials in the kernel's answer to the host tool. `baton_console::link` lists them.
pub fn identity_words(kernel: &Kernel) -> String {
    let Some(recovery) = recovery(kernel) else { return String::new() };
    let mut words = String::from(match recovery.kernels.standing {
        Standing::Unproven => " standing=unproven",
        Standing::OnTrial { .. } => " standing=trial",
        Standing::Good => " standing=good",
    });
    words += &format!(" answers-for={}", recovery.policy.time_answering().as_millis());
    if let Some(good) = recovery.kernels.good.as_ref().and_then(|good| good.image.manifest()) {
        words += &format!(" good={:08x}", good.build_id());
    }
    if let Some(rollback) = recovery.rollback {
        words += &format!(" given-up={:08x}", rollback.from.build_id());
    }
    words
}
