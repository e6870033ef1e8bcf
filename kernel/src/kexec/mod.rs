//! Loading a successor, and jumping to it.

mod advice;

use alloc::format;
use alloc::string::String;

use anyhow::{Context, Result, bail, ensure};
use baton_boot::loader::{Loaded, Request, Room};
use baton_boot::{Image, Source};
use baton_kho::{Handover, Incoming};
use baton_mem::{PAGE_SIZE, Pool};
use log::info;

use crate::arch::{clock, paging};
use crate::files::Readable;
use crate::handover::Cargo;
use crate::{Kernel, link};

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
}

/// A kernel that is ready to take over.
pub struct Successor {
    loaded: Loaded,
    cargo: Cargo,
    forced: bool,
    /// If the files are not carried, the user has been warned of losing this many.
    files_at_load: u64,
}

impl Kernel {
    /// Loads a successor. After a failure, the one that was loaded before still is.
    pub(crate) fn load(&mut self, load: &Load) -> Result<()> {
        let failure = || format!("cannot load {}", load.file);
        let image = Image::parse(&self.open(&load.file)?).with_context(failure)?;
        let initrd_size = self.open_initrd(load)?.size();
        let cmdline = load.cmdline.as_ref().unwrap_or(&self.boot.cmdline).clone();
        let cargo = Cargo { files: self.carries_files(load, &image), relay: load.relay };
        let loaded = self.place(load, &image, initrd_size, &cmdline, cargo);
        let loaded = loaded
            .map_err(|error| self.explain(error, image.footprint() + initrd_size))
            .with_context(failure)?;

        let staged = if loaded.is_staged() { ", to be copied over this kernel" } else { "" };
        info!("loaded {} at {:#x}{staged}", image.release(), loaded.entry() & !(PAGE_SIZE - 1));
        self.successor = Some(Successor {
            loaded,
            cargo,
            forced: load.force,
            files_at_load: self.store.file_count(),
        });
        if self.kho.hands_over() {
            self.store.set_pool(Pool::Unmovable);
        }
        self.warn_of_losses(&image, &cmdline, cargo);
        Ok(())
    }

    fn carries_files(&self, load: &Load, image: &Image) -> bool {
        // A store that this kernel has refused may be worth more than the files written since,
        // above all if the only one is the kernel that can read it.
        let only_the_image = self.store.files().all(|file| file.name() == load.file.as_bytes());
        let mut unclaimed = self.kho.incoming().into_iter().flat_map(Incoming::subtrees);
        let gives_way = load.relay
            && (load.force || only_the_image)
            && unclaimed.any(|subtree| subtree.name == baton_store::format::NAME);
        // Linux would only keep the files' pages out of use.
        self.kho.hands_over() && !gives_way && !image.is_linux()
    }

    fn open_initrd(&self, load: &Load) -> Result<Readable<'_>> {
        load.initrd.as_ref().map_or(Ok(Readable::Bytes(self.boot.initrd.0)), |name| self.open(name))
    }

    fn place(
        &mut self,
        load: &Load,
        image: &Image,
        initrd_size: u64,
        cmdline: &str,
        cargo: Cargo,
    ) -> Result<Loaded> {
        let handover = self.handover_for(image, cargo)?;
        let request = Request {
            image,
            initrd_size,
            cmdline,
            firmware: &self.boot.params.clone(),
            handover: handover.as_ref(),
            paging: paging::mode(),
            // Staging needs memory outside scratch, which rescue mode does not have.
            may_stage: self.kho.hands_over(),
        };
        let room = Room::reserve(self.memory, request, &mut self.store)?;
        let loaded = room.fill(&self.open(&load.file)?, &self.open_initrd(load)?);
        if self.kho.hands_over() {
            self.arm(cargo)?;
        }
        Ok(loaded)
    }

    /// What `image` is to be handed, provided that it can read it.
    fn handover_for(&mut self, image: &Image, cargo: Cargo) -> Result<Option<Handover>> {
        if let Some(refusal) = self.kho.refusal() {
            let handover = refusal.handover.clone();
            return handover.map(Some).context(
                "no memory is known to be safe for it, as the scratch regions were refused",
            );
        }
        if !self.kho.enabled {
            ensure!(
                !cargo.relay
                    || self.kho.incoming().is_none_or(|incoming| incoming.unclaimed().pages() == 0),
                "nothing can be relayed while KHO is off"
            );
            return Ok(None);
        }
        if let Some(manifest) = image.manifest() {
            let (handover, store) = (baton_kho::abi::VERSION, baton_store::format::VERSION);
            ensure!(
                manifest.reads_handover(handover),
                "it cannot read handovers of version kho-v{handover}"
            );
            ensure!(
                manifest.reads_store(store),
                "it cannot read version {store} of the file store"
            );
        }
        Ok(Some(self.outgoing()?.handover()))
    }

    /// Drops the loaded successor, and says whether there was one.
    pub(crate) fn unload(&mut self) -> bool {
        self.disarm_and_trim();
        self.store.set_pool(Pool::Movable);
        self.successor.take().is_some()
    }

    /// Brings the outgoing handover up to date, so that `kexec exec` has nothing left to do.
    pub(crate) fn settle(&mut self) {
        self.finish_boot();
        if let Some(cargo) = self
            .successor
            .as_ref()
            .map(|successor| successor.cargo)
            .filter(|_| self.kho.hands_over())
        {
            // `kexec exec` tries again, and reports a failure.
            let _ = self.arm(cargo);
        }
    }

    /// Refuses a plain kexec that would drop files.
    pub(crate) fn check_force(&self, force: bool) -> Result<()> {
        let files = self.store.file_count();
        if !self.kho.enabled && self.kho.refusal().is_none() && files > 0 && !force {
            bail!("KHO is off, so this would drop {files} file(s): add --force to do it anyway");
        }
        Ok(())
    }

    /// Jumps to the loaded successor. It returns only if it cannot, with nothing lost.
    pub(crate) fn exec(&mut self, force: bool) -> Result<()> {
        let exec_time = clock::now();
        let Some(&Successor { cargo, forced, files_at_load, .. }) = self.successor.as_ref() else {
            bail!("no kernel is loaded: use `kexec load FILE` first");
        };
        self.check_force(force || forced)?;
        ensure!(
            cargo.files || force || self.store.file_count() <= files_at_load,
            "the files written since the load would be dropped too: add --force to do it anyway"
        );
        link::stop();
        if self.kho.hands_over() {
            self.arm_for_jump(cargo, exec_time)
                .map_err(|error| self.explain(error.into(), 0))
                .context("cannot hand over")?;
        }
        if let Some(successor) = &mut self.successor {
            // SAFETY: one CPU runs, the only DMA device is stopped, the kernel is identity-mapped,
            // and all that the successor gets has left scratch.
            unsafe { baton_jump(successor.loaded.entry(), &mut successor.loaded) }
        }
        Ok(())
    }
}

/// The debugger stops here, and finds in the first argument where its symbols have to move.
///
/// # Safety
/// As for [`Loaded::jump`].
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn baton_jump(entry: u64, loaded: &mut Loaded) -> ! {
    core::hint::black_box(entry);
    // SAFETY: the caller's promise is passed on.
    unsafe { loaded.jump() }
}
