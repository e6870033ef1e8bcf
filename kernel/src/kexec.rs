//! The two steps of an update that need this machine: loading a successor, and jumping to it.

use alloc::format;
use alloc::string::String;

use anyhow::{Context, Result, anyhow};
use baton_boot::loader::{Loaded, Request, Room};
use baton_boot::{Image, Source};
use baton_kho::Handover;
use baton_mem::{Memory, PAGE_SIZE};
use baton_recovery::ImageCopy;
use baton_store::Store;
use baton_update::{Hop, Loader, Shortage};
use log::{info, warn};

use crate::arch::{clock, paging};
use crate::boot_info::Boot;
use crate::files::{self, Readable};
use crate::participants::Participants;
use crate::recovery::Recovery;
use crate::recovery::net::Net;
use crate::{Kernel, virtio};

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
    /// The jump follows, so a load after which that would be refused is refused itself.
    pub at_once: bool,
}

/// A kernel that is ready to take over.
pub struct Successor {
    loaded: Loaded,
    /// Its payload, for it to keep as a way back from the kernel after it.
    copy: Option<ImageCopy>,
    /// Its initrd, if that is the same as this kernel's, or will be written over it.
    initrd: Option<(u64, u64)>,
}

/// Loads a successor. After a failure, the one that was loaded before still is.
pub fn load(kernel: &mut Kernel, load: &Load) -> Result<()> {
    let failure = || format!("cannot load {}", load.file);
    let mut image = Image::parse(&files::open(kernel, &load.file)?).with_context(failure)?;
    let own_footprint = image.footprint();
    kernel.update.begin();
    let net = kernel.recovery().filter(|own| own.cover(&mut image)).map(Recovery::net);
    let mut hop =
        Hop::new(&load.file, image, load.cmdline.as_ref().unwrap_or(&kernel.boot.cmdline));
    (hop.relay, hop.force) = (load.relay, load.force);
    let loader = ImageLoader {
        memory: kernel.memory,
        boot: &kernel.boot,
        initrd: load.initrd.as_deref(),
        initrd_size: open_initrd(kernel.store(), &kernel.boot, load.initrd.as_deref())?.size(),
        // Staging needs memory outside scratch, which rescue mode does not have.
        may_stage: kernel.handovers().hands_over(),
        net,
        own_footprint,
    };
    if load.at_once {
        kernel.update.check_losses(&hop)?;
    }
    let losses = kernel.update.load(hop, &loader);
    let losses = losses.map_err(|error| name_remedies(kernel, error)).with_context(failure)?;

    if let Some((Successor { loaded, .. }, hop)) = kernel.update.loaded() {
        let staged = if loaded.is_staged() { ", to be copied over this kernel" } else { "" };
        info!("loaded {} at {:#x}{staged}", hop.image.release(), loaded.entry() & !(PAGE_SIZE - 1));
    }
    losses.iter().for_each(|loss| warn!("{}", loss.warning));
    Ok(())
}

/// Jumps to the loaded successor. It returns only if it cannot, with nothing lost.
pub fn exec(kernel: &mut Kernel, force: bool) -> Result<()> {
    kernel.update.change().0.hop.note_exec(clock::now(), kernel.after_cr);
    let outcome =
        kernel.update.exec(force, |roster, handovers, hop, Successor { loaded, copy, initrd }| {
            virtio::stop();
            let is_guarded = roster
                .recovery
                .as_mut()
                .is_some_and(|own| own.before_jump(handovers, hop, loaded, copy.as_ref(), *initrd));
            // SAFETY: one CPU runs, the only DMA device is stopped, the kernel is identity-mapped, and
            // all that the successor gets has left scratch. If it is guarded, its tables map the net.
            unsafe { baton_jump(loaded.entry(), loaded, is_guarded) }
        });
    outcome.map_err(|error| name_remedies(kernel, error))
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

fn open_initrd<'a>(store: &'a Store, boot: &Boot, name: Option<&str>) -> Result<Readable<'a>> {
    name.map_or(Ok(Readable::Bytes(boot.initrd.0)), |name| files::open_in(store, boot.initrd, name))
}

struct ImageLoader<'a> {
    memory: &'static Memory,
    boot: &'a Boot,
    initrd: Option<&'a str>,
    initrd_size: u64,
    may_stage: bool,
    /// The net that is to cover the successor, and the room that this needs for itself.
    net: Option<Net>,
    own_footprint: u64,
}

impl ImageLoader<'_> {
    fn request<'a>(&'a self, hop: &'a Hop, handover: Option<&'a Handover>) -> Request<'a> {
        Request {
            image: &hop.image,
            initrd_size: self.initrd_size,
            cmdline: &hop.cmdline,
            firmware: &self.boot.params,
            handover,
            paging: paging::mode(),
            may_stage: self.may_stage,
        }
    }
}

impl Loader<Participants, Successor> for ImageLoader<'_> {
    fn demand(
        &self,
        hop: &Hop,
        handover: Option<&Handover>,
        loaded: Option<&Successor>,
    ) -> Result<u64> {
        let pinned =
            self.boot.used.iter().chain(loaded.into_iter().flat_map(|own| own.loaded.spans()));
        let pinned = pinned.filter(|span| self.memory.scratch().overlaps(*span)).collect();
        Ok(self.request(hop, handover).check(self.memory, &pinned)?)
    }

    fn load(
        &self,
        roster: &Participants,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Successor> {
        let store = roster.files.store();
        let file = files::open_in(store, self.boot.initrd, &hop.file)?;
        let initrd = open_initrd(store, self.boot, self.initrd)?;
        let mut loaded =
            Room::reserve(self.memory, self.request(hop, handover), &mut ())?.fill(&file, &initrd);
        let copy = self.net.and_then(|net| {
            // SAFETY: the loader maps nothing in the upper half.
            unsafe { loaded.tables_mut() }.share_upper_half(&net.root_table());
            // Without memory for it now, the successor copies itself.
            ImageCopy::new(self.memory, &file, hop.image.payload_offset(), self.own_footprint).ok()
        });
        let replaces_initrd = self.initrd.is_none() || loaded.is_staged();
        let initrd = replaces_initrd.then(|| (loaded.initrd(), initrd.size()));
        Ok(Successor { loaded, copy, initrd })
    }
}
