//! Leaving for another kernel, in five steps.
//!
//! [`load`] takes the first three, which are slow, and the kernel goes on serving after them.
//! [`exec`] takes the last two. So the *blackout*, the time in which no kernel answers, is short.
//!
//! 1. Check the image, and plan the hop.
//! 2. Preserve the data, which first has to leave scratch if it lies there, and seal the handover.
//! 3. Write the successor to scratch, with `boot_params` that lead to the handover.
//! 4. Bring the handover up to date with what has changed since the load, and seal it again.
//! 5. Jump.
//!
//! `kernel.update` knows every *participant*, which is an owner of data that survives, such as the
//! files. In steps 2 and 4 it has each of them call `Outgoing::preserve` and `Outgoing::publish`.
//! The loops over `ADDITIONS` let optional parts of the kernel join in, and can be read as empty.

use alloc::format;

use anyhow::{Context, Result};
use baton_boot::loader::Loaded;
use baton_mem::PAGE_SIZE;
use log::{info, warn};

use crate::arch::clock;
use crate::arch::trap::ResidentTables;
use crate::clients::{self, name_remedies};
use crate::loader::{Load, Plan};
use crate::{ADDITIONS, Kernel, Moment, cmdline};

/// Loads a successor. After a failure, the one that was loaded before still is.
pub fn load(kernel: &mut Kernel, load: &Load) -> Result<()> {
    let failure = || format!("cannot load {}", load.file);
    kernel.update.begin();

    // Step 1.
    let mut plan = Plan::new(kernel, load)?;
    for addition in ADDITIONS {
        addition.amend_plan(kernel, load, &mut plan).with_context(failure)?;
    }
    if load.at_once {
        // The jump follows at once, so there is no point in a load that it would refuse.
        kernel.update.check_losses(&plan.hop)?;
    }

    // Steps 2 and 3.
    let outcome = kernel.update.load(plan.hop, &mut *plan.loader);
    let losses = outcome.map_err(|error| name_remedies(kernel, error)).with_context(failure)?;

    // Say where the successor lies, and warn of all data that it will not get.
    if let Some((successor, hop)) = kernel.update.loaded() {
        let addr = successor.loaded.entry() & !(PAGE_SIZE - 1);
        let how = if successor.loaded.is_staged() { ", to be copied over this kernel" } else { "" };
        info!("loaded {} at {addr:#x}{how}", hop.image.release());
    }
    kernel.announce(Moment::Loaded);
    for loss in losses {
        warn!("{}", loss.warning);
    }
    cmdline::warn_of_typos(load.cmdline.as_deref().unwrap_or(""));
    Ok(())
}

/// Jumps to the loaded successor. It returns only if it cannot, and then nothing is lost.
pub fn exec(kernel: &mut Kernel, force: bool) -> Result<()> {
    // The successor is told when the blackout began, and which keys have been typed ahead.
    kernel.participants_mut().hop.exec_time = clock::now();
    kernel.participants_mut().hop.input = kernel.input.clone();
    kernel.announce(Moment::Leaving);
    clients::linux::check_scratch_again(kernel).context("cannot hand over")?;

    // Step 4. The update calls back only if that succeeds.
    let outcome = kernel.update.exec(force, |participants, handovers, hop, successor| {
        // Step 5, the point of no return.
        let (additions, mut tables) = (&mut participants.additions, None);
        for addition in ADDITIONS {
            tables = addition.before_jump(additions, handovers, hop, successor).or(tables);
        }
        // SAFETY: the core starts no other CPU and no DMA, and the additions have just stopped
        // theirs. All that the successor gets has left scratch.
        unsafe { baton_jump(successor.loaded.entry(), &mut successor.loaded, tables) }
    });
    outcome.map_err(|error| name_remedies(kernel, error))
}

/// Enters the successor. If there are `tables`, they go on catching faults across the jump.
///
/// This is a function of its own for the debugger, which stops here and learns from `entry` where
/// the successor's symbols will be.
///
/// # Safety
/// 1. The terms of [`Loaded::jump`] hold.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn baton_jump(
    entry: u64,
    loaded: &mut Loaded,
    tables: Option<ResidentTables>,
) -> ! {
    core::hint::black_box(entry);
    // SAFETY: the caller's promises are passed on. Resident tables lie in the upper half of the
    // address space, where the loader maps nothing.
    unsafe {
        let Some(tables) = tables else { loaded.jump() };
        loaded.tables_mut().share_upper_half(tables.root_table());
        loaded.jump_guarded()
    }
}
