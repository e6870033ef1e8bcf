//! `kexec load` and `kexec exec`: what the kernel asks of its update, and the jump.

use alloc::format;
use alloc::string::String;

use anyhow::{Context, Result, anyhow};
use baton_boot::loader::{LoadError, Loaded};
use baton_boot::{Image, Source};
use baton_mem::{PAGE_SIZE, Size};
use baton_update::{Hop, Shortage};
use log::{info, warn};

use crate::arch::clock;
use crate::files::{self, Shelves};
use crate::grow::Growth;
use crate::loader::{ImageLoader, Successor, open_initrd, pinned, request};
use crate::recovery::Recovery;
use crate::{Kernel, cmdline, virtio};

/// The arguments of `kexec load`.
#[derive(Default)]
pub struct Load {
    pub file: String,
    /// By default, this kernel's own.
    pub initrd: Option<String>,
    /// By default, this kernel's own.
    pub cmdline: Option<String>,
    pub relay: bool,
    pub force: bool,
    pub grow: bool,
    pub memfd: bool,
    /// The jump follows, so a load after which that would be refused is refused itself.
    pub at_once: bool,
}

/// Loads a successor. After a failure, the one that was loaded before still is.
pub fn load(kernel: &mut Kernel, load: &Load) -> Result<()> {
    load_once(kernel, load, false).or_else(|error| match error.downcast_ref() {
        Some(LoadError::ScratchTooSmall { .. }) if load.grow => load_once(kernel, load, true),
        _ => Err(error),
    })
}

fn load_once(kernel: &mut Kernel, load: &Load, must_grow: bool) -> Result<()> {
    let failure = || format!("cannot load {}", load.file);
    let mut image = Image::parse(&files::open(kernel, &load.file)?).with_context(failure)?;
    let own_footprint = image.footprint();
    kernel.update.begin();
    let net = kernel.recovery().filter(|own| own.cover(&mut image)).map(Recovery::net);
    let mut hop =
        Hop::new(&load.file, image, load.cmdline.as_ref().unwrap_or(&kernel.boot.cmdline));
    (hop.relay, hop.force) = (load.relay, load.force);
    hop.memfd = load.memfd;
    let initrd_size = open_initrd(Shelves::of(kernel), load.initrd.as_deref())?.size();
    let mut loader = ImageLoader {
        memory: kernel.memory,
        boot: &kernel.boot,
        initrd: load.initrd.as_deref(),
        initrd_size,
        // Staging needs memory outside scratch, which rescue mode does not have.
        may_stage: kernel.handovers().hands_over(),
        net,
        own_footprint,
        pinned: pinned(&kernel.boot, kernel.update.loaded().map(|(own, _)| own)),
        growth: Growth::default(),
    };
    if must_grow && loader.may_stage {
        loader.growth = Growth::stake_out(kernel.memory, &mut hop, initrd_size, kernel.store())
            .with_context(failure)?;
    }
    if load.at_once {
        kernel.update.check_losses(&hop)?;
    }
    let losses = kernel.update.load(hop, &mut loader);
    drop(loader);
    let losses = losses.map_err(|error| name_remedies(kernel, error)).with_context(failure)?;

    if let Some((Successor { loaded, .. }, hop)) = kernel.update.loaded() {
        let staged = if loaded.is_staged() { ", to be copied over this kernel" } else { "" };
        info!("loaded {} at {:#x}{staged}", hop.image.release(), loaded.entry() & !(PAGE_SIZE - 1));
        hop.scratch
            .iter()
            .for_each(|grown| info!("its scratch has grown to {}", Size(grown.bytes())));
        if kernel.update.roster().files.is_exported() {
            info!("the files go to it as the memfds of session {}", baton_luo::SESSION);
        }
    }
    losses.iter().for_each(|loss| warn!("{}", loss.warning));
    load.cmdline.iter().for_each(|given| cmdline::warn_of_slips(given));
    Ok(())
}

/// Jumps to the loaded successor. It returns only if it cannot, with nothing lost.
pub fn exec(kernel: &mut Kernel, force: bool) -> Result<()> {
    let typed_ahead = kernel.typed_ahead.iter().copied().collect();
    kernel.update.change().0.hop.note_exec(clock::now(), kernel.after_cr, typed_ahead);
    if kernel.update.loaded().is_some_and(|(_, hop)| hop.image.is_linux()) {
        check_room_for_linux(kernel).context("cannot hand over")?;
    }
    let outcome = kernel.update.exec(
        force,
        |roster, handovers, hop, Successor { loaded, copy, initrd, .. }| {
            virtio::stop();
            let is_guarded = roster
                .recovery
                .as_mut()
                .is_some_and(|own| own.before_jump(handovers, hop, loaded, copy.as_ref(), *initrd));
            // SAFETY: other CPUs run only in preserved memory, the only DMA device is stopped, the kernel is identity-mapped, and
            // all that the successor gets has left scratch. If it is guarded, its tables map the net.
            unsafe { baton_jump(loaded.entry(), loaded, is_guarded) }
        },
    );
    outcome.map_err(|error| name_remedies(kernel, error))
}

/// Since the load, the files or their description may have filled the memory that Linux was to add
/// to its scratch.
fn check_room_for_linux(kernel: &mut Kernel) -> Result<()> {
    kernel.update.change().0.files.stop_putting_off();
    kernel.update.idle();
    let outgoing = kernel.handovers().outgoing().filter(|_| kernel.handovers().hands_over());
    if let Some(((successor, hop), outgoing)) = kernel.update.loaded().zip(outgoing) {
        let handover = outgoing.handover();
        let request = request(&kernel.boot, hop, Some(&handover), successor.initrd_size, true);
        request.check(kernel.memory, &pinned(&kernel.boot, Some(successor)))?;
    }
    Ok(())
}

/// The debugger stops here, and finds in the first argument where its symbols have to move.
///
/// # Safety
/// 1. The terms of [`Loaded::jump`] hold, or those of [`Loaded::jump_guarded`] if it `is_guarded`.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn baton_jump(entry: u64, loaded: &mut Loaded, is_guarded: bool) -> ! {
    core::hint::black_box(entry);
    // SAFETY: the caller's promise is passed on.
    unsafe { if is_guarded { loaded.jump_guarded() } else { loaded.jump() } }
}

/// Adds to a lack of memory the commands that free some.
fn name_remedies(kernel: &Kernel, error: anyhow::Error) -> anyhow::Error {
    if !error.is::<Shortage>() {
        return error;
    }
    let unclaimed = kernel.handovers().incoming().is_some_and(|own| own.unclaimed().pages() > 0)
        || kernel.update.roster().reserved.leftover_pages() > 0;
    anyhow!(
        "{error:#} with rm{}{}",
        if unclaimed { " or `kho discard`" } else { "" },
        if kernel.update.roster().selftest.is_some() { " or `kho test drop`" } else { "" },
    )
}
