//! Deciding whether the running kernel is good.
//!
//! A kernel that has started may still be a bad update. One that was loaded without a trial counts
//! as good when it has answered for a while. One on trial counts as good only when a user confirms
//! it, and gives way to the last good kernel if nobody does in time.

use alloc::format;
use alloc::string::String;

use anyhow::{Context, Result, ensure};
use baton_recovery::{Reason, Standing};

use super::participant::Recovery;
use super::policy::PROBATION;
use super::rollback::roll_back;
use super::{recovery, recovery_mut};
use crate::arch::clock;
use crate::{Kernel, println};

/// Acts on the time that has passed. Call this only where the kernel could begin a hop.
pub fn review(kernel: &mut Kernel, is_idle: bool) {
    let Some(recovery) = recovery(kernel) else { return };
    let standing = recovery.kernels.standing;
    if standing.has_failed_trial(clock::now()) {
        if is_idle {
            println!();
        } else {
            log::warn!("this command comes too late for the kernel on trial, and is not run");
        }
        end_failed_trial(kernel);
    } else if standing == Standing::Unproven
        && recovery.policy.time_answering() >= PROBATION
        && kernel.handovers().refusal().is_none()
    {
        set_standing(kernel, Standing::Good);
    } else if is_idle && recovery.is_plan_outdated() {
        recovery_mut(kernel).and_then(Recovery::replan);
    }
}

/// Goes back to the good kernel. If an ordinary hop cannot do that without a loss, a crash can,
/// since the kernel that takes over needs neither free memory nor a handover.
fn end_failed_trial(kernel: &mut Kernel) {
    let Err(cause) = roll_back(kernel, Reason::TrialEnded, false) else { return };
    let Some(recovery) = recovery_mut(kernel) else { return };
    if recovery.kernels.good.as_ref().is_none_or(|good| good.image.is_damaged()) {
        log::warn!("the trial has ended without `confirm`, but no good kernel is left");
        recovery.policy.end_trial();
        return set_standing(kernel, Standing::Unproven);
    }
    // The predecessor's pages stay in use until the plan no longer leads to them.
    let _previous = recovery.kernels.previous.take();
    recovery.replan();
    panic!("the trial has ended, and no hop leads back: {cause:#}");
}

fn set_standing(kernel: &mut Kernel, standing: Standing) {
    if let Some(recovery) = recovery_mut(kernel) {
        recovery.kernels.standing = standing;
        recovery.replan();
    }
}

/// Makes the running kernel a good one.
pub fn confirm(kernel: &mut Kernel) -> Result<()> {
    ensure!(kernel.handovers().refusal().is_none(), "a kernel in rescue mode cannot be confirmed");
    recovery(kernel).context("there is no safety net to note that in")?.policy.end_trial();
    set_standing(kernel, Standing::Good);
    Ok(())
}

/// The running kernel's standing, in words.
pub fn describe(recovery: &Recovery) -> String {
    let seconds = |time: core::time::Duration| time.as_millis().div_ceil(1000);
    match recovery.kernels.standing {
        Standing::Good => "good".into(),
        Standing::Unproven => {
            let left = seconds(PROBATION.saturating_sub(recovery.policy.time_answering()));
            format!("not good yet: it has to answer for {left} s more, or get `confirm`")
        }
        Standing::OnTrial { deadline } => {
            let left = seconds(clock::between(clock::now(), deadline));
            format!("on trial for {left} s more: `confirm` keeps it")
        }
    }
}
