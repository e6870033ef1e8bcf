//! A kexec, in five steps. [`load`] takes the first three, which are slow, and the kernel goes on
//! serving after them. [`exec`] takes the last two.
//!
//! 1. Check the image, and plan the hop.
//! 2. Preserve the data, which moves it out of scratch, and seal the handover.
//! 3. Put the successor into scratch.
//! 4. Bring the handover up to date with what has changed since, and seal it again.
//! 5. Jump.

use alloc::format;

use anyhow::{Context, Result, anyhow};
use baton_boot::loader::Loaded;
use baton_mem::PAGE_SIZE;
use baton_update::{Loss, Shortage};
use log::{info, warn};

use crate::arch::clock;
use crate::arch::trap::Guard;
use crate::loader::{self, Departure, Load, Plan};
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
        kernel.update.check_losses(&plan.hop)?;
    }

    // Steps 2 and 3.
    let Plan { hop, mut loader } = plan;
    let outcome = kernel.update.load(hop, &mut *loader);
    let losses = outcome.map_err(|error| name_remedies(kernel, error)).with_context(failure)?;

    report(kernel, load, &losses);
    Ok(())
}

/// Jumps to the loaded successor. It returns only if it cannot, with nothing lost.
pub fn exec(kernel: &mut Kernel, force: bool) -> Result<()> {
    let input = kernel.input.clone();
    kernel.roster_mut().hop.note_exec(clock::now(), input);
    kernel.announce(Moment::Leaving);
    loader::check_room_again(kernel).context("cannot hand over")?;

    // Step 4. The update calls back only if that succeeds.
    let outcome = kernel.update.exec(force, |roster, handovers, hop, successor| {
        // Step 5.
        let mut departure = Departure { roster, handovers, hop, successor };
        let mut guard = None;
        for addition in ADDITIONS {
            guard = addition.before_jump(&mut departure).or(guard);
        }
        let loaded = &mut departure.successor.loaded;
        // SAFETY: the core starts no other CPU and no DMA, and the additions have just stopped
        // theirs. All that the successor gets has left scratch.
        unsafe { baton_jump(loaded.entry(), loaded, guard) }
    });
    outcome.map_err(|error| name_remedies(kernel, error))
}

/// The debugger stops here, and finds in the first argument where its symbols have to move.
///
/// # Safety
/// 1. The terms of [`Loaded::jump`] hold.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn baton_jump(entry: u64, loaded: &mut Loaded, guard: Option<Guard>) -> ! {
    core::hint::black_box(entry);
    // SAFETY: the caller's promises are passed on. A guard lies in the upper half of the address
    // space, where the loader maps nothing.
    unsafe {
        let Some(guard) = guard else { loaded.jump() };
        loaded.tables_mut().share_upper_half(guard.root_table());
        loaded.jump_guarded()
    }
}

/// Says where the successor lies, and warns of all that the hop would lose.
fn report(kernel: &mut Kernel, load: &Load, losses: &[Loss]) {
    if let Some((successor, hop)) = kernel.update.loaded() {
        let addr = successor.loaded.entry() & !(PAGE_SIZE - 1);
        let staged =
            if successor.loaded.is_staged() { ", to be copied over this kernel" } else { "" };
        info!("loaded {} at {addr:#x}{staged}", hop.image.release());
    }
    kernel.announce(Moment::Loaded);
    for loss in losses {
        warn!("{}", loss.warning);
    }
    if let Some(cmdline) = &load.cmdline {
        cmdline::warn_of_slips(cmdline);
    }
}

/// Adds to a lack of memory the commands that free some.
fn name_remedies(kernel: &Kernel, error: anyhow::Error) -> anyhow::Error {
    if !error.is::<Shortage>() {
        return error;
    }
    let (incoming, roster) = (kernel.handovers().incoming(), kernel.roster());
    let has_unclaimed = incoming.is_some_and(|incoming| incoming.unclaimed().pages() > 0)
        || roster.reserved.leftover_pages() > 0;
    anyhow!(
        "{error:#} with rm{}{}",
        if has_unclaimed { " or `kho discard`" } else { "" },
        if roster.selftest.is_some() { " or `kho test drop`" } else { "" },
    )
}
