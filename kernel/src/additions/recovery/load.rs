//! Checking at a load that there is a way back from the successor.
//!
//! After the jump it is too late to find out that no kernel could take over. So the load warns of
//! that, and refuses a trial, which is a promise to go back.

use alloc::format;
use alloc::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use baton_recovery::{ImageCopy, KeptKernel, OnCrash, Standing};
use baton_update::Hop;
use log::warn;

use super::formats::{can_follow, keeps_assessment, keeps_net};
use super::net::Net;
use super::participant::{Loaded, Purpose, Recovery};
use super::{name_of, own_image, recovery, recovery_mut};
use crate::Kernel;
use crate::loader::Load;

pub const TRIAL_FLAG: &str = "--trial SECONDS";
const MAX_TRIAL_SECONDS: u32 = 86_400;

pub fn amend_plan(kernel: &Kernel, load: &Load, hop: &mut Hop) -> Result<()> {
    let trial = load.flags.iter().find_map(|flag| flag.strip_prefix("--trial="));
    let Some(recovery) = recovery(kernel).filter(|_| Net::active().is_some()) else {
        ensure!(trial.is_none(), "a trial needs a way back, and this machine has no safety net");
        return Ok(());
    };
    if let Some(copy) = &recovery.kernels.image {
        own_image::check_code(copy);
    }
    if let Some(value) = trial {
        let seconds = value.parse().ok().filter(|it| (1..=MAX_TRIAL_SECONDS).contains(it));
        let seconds = seconds.with_context(|| {
            format!("--trial takes whole seconds from 1 to {MAX_TRIAL_SECONDS}, not {value}")
        })?;
        check_trial(recovery, hop).context("there can be no trial")?;
        recovery.purpose.set(Purpose::Trial { seconds });
    } else if !matches!(recovery.purpose.get(), Purpose::Rollback(_)) {
        let forgets_trials = keeps_net(&hop.image) && !keeps_assessment(&hop.image);
        ensure!(
            !forgets_trials || recovery.kernels.standing.deadline().is_none(),
            "the successor knows no trials, and would take this kernel for a good one: `confirm` or `rollback` first"
        );
        recovery.purpose.set(Purpose::Update);
    }
    // If the successor crashes, an older image is copied to the successor's place. So that place has
    // to be large enough for each.
    if keeps_net(&hop.image) {
        let older = recovery.way_back().into_iter().chain(recovery.kernels.good.clone());
        hop.image.widen(older.map(|kernel| kernel.image.footprint).max().unwrap_or(0));
    }
    Ok(())
}

fn check_trial(recovery: &Recovery, hop: &Hop) -> Result<()> {
    ensure!(keeps_assessment(&hop.image), "the successor has no `confirm`");
    let options = recovery.policy.options_for(&hop.cmdline);
    ensure!(
        options.on_crash != Some(OnCrash::Exit),
        "with on_crash=exit a crash would end the machine: give the successor on_crash=recover"
    );
    ensure!(
        options.watchdog != Some(0),
        "with watchdog=0 a hang would go unnoticed: give the successor another watchdog="
    );
    let is_successor = |kernel: &KeptKernel| {
        hop.image.manifest().is_some_and(|it| kernel.is(it.build_id(), &hop.cmdline))
    };
    ensure!(
        recovery.kernels.standing == Standing::Good
            || !recovery.kernels.good.as_ref().is_some_and(is_successor),
        "the successor is the last good kernel itself; `confirm` makes this one the way back"
    );
    check_rollback(recovery, hop)
}

/// Fails unless the successor of `hop` will have a good kernel that can take its data.
fn check_rollback(recovery: &Recovery, hop: &Hop) -> Result<()> {
    ensure!(recovery.can_pass_on_assessment(), "the safety net has no room to note a good kernel");
    let Some(good) = good_for_successor(recovery, hop) else {
        ensure!(recovery.kernels.image.is_some(), "there is no copy of this kernel");
        bail!("no kernel has proved itself yet; `confirm` says that this one has");
    };
    let name = name_of(&good.image);
    ensure!(
        can_follow(&good.image, &hop.image),
        "{name} cannot read all that the successor writes"
    );
    Ok(())
}

/// The kernel that will be the last good one for the successor of `hop`.
fn good_for_successor(recovery: &Recovery, hop: &Hop) -> Option<KeptKernel> {
    let build_id = hop.image.manifest()?.build_id();
    KeptKernel::last_good(
        recovery.way_back(),
        recovery.kernels.good.clone(),
        build_id,
        &hop.cmdline,
    )
}

/// Keeps an untouched copy of the successor that has just been loaded, and warns if there will be
/// no way back from it.
pub fn after_load(kernel: &mut Kernel) {
    let (Some((_, hop)), Some(recovery)) = (kernel.update.loaded(), recovery(kernel)) else {
        return;
    };
    let purpose = recovery.purpose.take();
    let image = match purpose {
        Purpose::Rollback(_) => recovery.kernels.good.as_ref().map(|good| good.image.clone()),
        // The participant warns of a successor that keeps no net.
        _ if !keeps_net(&hop.image) => None,
        _ => {
            warn_of_no_way_back(recovery, hop);
            let (hop, has_way_back) = (hop.clone(), recovery.way_back().is_some());
            has_way_back.then(|| copy_of(kernel, &hop)).flatten()
        }
    };
    if let Some(recovery) = recovery_mut(kernel) {
        recovery.loaded = Some(Loaded { purpose, image });
    }
}

fn copy_of(kernel: &mut Kernel, hop: &Hop) -> Option<Arc<ImageCopy>> {
    let (memory, image) = (kernel.memory, &hop.image);
    kernel.with_pauses(|view| {
        let file = view.open(&hop.file).ok()?;
        ImageCopy::new(memory, &*file, image.payload_offset(), image.bare_footprint())
            .ok()
            .map(Arc::new)
    })
}

fn warn_of_no_way_back(recovery: &Recovery, hop: &Hop) {
    let Some(way_back) = recovery.way_back().filter(|_| Net::active().is_some()) else {
        return warn!("there is no way back if the successor crashes: this kernel has no copy");
    };
    if !can_follow(&way_back.image, &hop.image) {
        warn!(
            "there is no way back to this kernel once the successor has started: it cannot read all that the successor writes"
        );
    } else if keeps_assessment(&hop.image) {
        if let Err(cause) = check_rollback(recovery, hop) {
            warn!("`rollback` will have no way back: {cause}");
        }
    } else if let Some(good) = &recovery.kernels.good
        && recovery.kernels.standing != Standing::Good
    {
        let name = name_of(&good.image);
        warn!("the successor has no `rollback`, so there will be no way back to {name}");
    }
}
