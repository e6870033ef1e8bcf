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
//! files. In steps 2 and 4 each of them does for its own data what the example in `baton_kho` does for
//! one page: it calls `Outgoing::preserve` and `Outgoing::publish`. In step 3 the loader allocates
//! scratch, copies the image there, and writes the bytes of `Handover::to_setup_data` next to it.
//!
//! Some successors cannot take all data, for instance because they do not know its format. Such data is
//! a *loss*. The load warns of each, and the jump is refused for a grave one unless it is *forced*.
//!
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
    // This makes the outgoing handover, if the kernel has not had time for that since its start.
    kernel.update.begin();

    // Step 1. `plan.hop` describes the successor, and what the user has asked for.
    let mut plan = Plan::new(kernel, load)?;
    for addition in ADDITIONS {
        addition.amend_plan(kernel, load, &mut plan).with_context(failure)?;
    }
    if load.at_once {
        // The jump follows at once, so there is no point in a load that it would refuse.
        kernel.update.check_losses(&plan.hop)?;
    }

    // Steps 2 and 3. A pause lets additions do urgent work in between.
    kernel.pause();
    let outcome = kernel.update.load(plan.hop, &mut *plan.loader);
    // If memory was too short, `name_remedies` adds to the error what the user could free.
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
    kernel.pause();
    Ok(())
}

/// Jumps to the loaded successor. It returns only if it cannot, and then nothing is lost.
pub fn exec(kernel: &mut Kernel, force: bool) -> Result<()> {
    // One participant tells the successor when the blackout began, and which keys were typed ahead.
    kernel.participants_mut().hop.exec_time = clock::now();
    kernel.participants_mut().hop.input = kernel.input.clone();
    kernel.announce(Moment::Leaving);
    // Only a Linux successor counts on free memory, which may have been used up since the load.
    clients::linux::check_scratch_again(kernel).context("cannot hand over")?;

    // Step 4. The update calls back only if that succeeds.
    let outcome = kernel.update.exec(force, |participants, handovers, hop, successor| {
        // Step 5, the point of no return.
        let (additions, mut tables) = (&mut participants.additions, None);
        for addition in ADDITIONS {
            tables = addition.before_jump(additions, handovers, hop, successor).or(tables);
        }
        // SAFETY: the core starts no other CPU and no DMA, and the additions have just stopped
        // theirs. All preserved data has left scratch.
        unsafe { baton_jump(successor.loaded.entry(), &mut successor.loaded, tables) }
    });
    outcome.map_err(|error| name_remedies(kernel, error))
}

/// Enters the successor. `tables` are a GDT and an IDT that stay loaded to catch the successor's faults,
/// with the page tables that map their handlers. Only recovery from crashes has any.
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
