//! Loading a successor, and jumping to it.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Context, Result, anyhow, bail, ensure};
use baton_boot::loader::{LoadError, Loaded, Request, Room};
use baton_boot::{Image, Options, Source};
use baton_kho::{Error, Handover};
use baton_mem::{AllocError, Order, PAGE_SIZE, Pool};
use log::{info, warn};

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
    force: bool,
}

impl Kernel {
    /// Loads a successor. After a failure, the one that was loaded before still is.
    pub(crate) fn load(&mut self, load: &Load) -> Result<()> {
        let failure = || format!("cannot load {}", load.file);
        let image = Image::parse(&self.open(&load.file)?).with_context(failure)?;
        let initrd_size = self.open_initrd(load)?.size();
        let cmdline = load.cmdline.as_ref().unwrap_or(&self.boot.cmdline).clone();
        // Linux would only keep the files' pages out of use.
        let cargo = Cargo { files: !image.is_linux(), relay: load.relay };
        let loaded = self.place(load, &image, initrd_size, &cmdline, cargo);
        let loaded = loaded
            .map_err(|error| self.explain(error, image.footprint() + initrd_size))
            .with_context(failure)?;

        let staged = if loaded.is_staged() { ", to be copied over this kernel" } else { "" };
        info!("loaded {} at {:#x}{staged}", image.release(), loaded.entry() & !(PAGE_SIZE - 1));
        self.successor = Some(Successor { loaded, cargo, force: load.force });
        if self.kho.hands_over() {
            self.store.set_pool(Pool::Unmovable);
        }
        self.warn_of_losses(&image, &cmdline, cargo);
        Ok(())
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
            self.disarm();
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

    /// Adds to an error what the user can do about it. `staged_bytes` is the most that the
    /// successor itself may need outside scratch.
    fn explain(&self, error: anyhow::Error, staged_bytes: u64) -> anyhow::Error {
        let out_of_memory =
            matches!(error.downcast_ref(), Some(Error::Alloc(AllocError::OutOfMemory)))
                || matches!(error.downcast_ref(), Some(LoadError::Alloc(AllocError::OutOfMemory)));
        if let Some(Error::DuplicateName(name)) = error.downcast_ref() {
            anyhow!("subtree {name} cannot be relayed, because this kernel has one of its own")
        } else if out_of_memory && self.kho.hands_over() {
            let short = self.pages_short() * PAGE_SIZE + staged_bytes;
            anyhow!(
                "out of memory: the files have to leave scratch, and be recorded; free {} KiB with rm",
                short.div_ceil(1024)
            )
        } else {
            error
        }
    }

    /// An upper bound on the pages outside scratch that arming the handover lacks.
    fn pages_short(&self) -> u64 {
        const PAGES_PER_TREE_LEAF: u64 = 32 << 10;
        const TABLES_PER_ORDER: u64 = 5;
        const RECORDS_PER_INDEX_PAGE: u64 = 7;
        let usage = self.memory.usage(None);
        let in_scratch =
            self.store.blocks().filter(|set| self.memory.scratch().overlaps(set.hull()));
        let to_move: u64 = in_scratch.map(|set| set.pages()).sum();
        let tree = 4 * usage.total / PAGES_PER_TREE_LEAF
            + TABLES_PER_ORDER * u64::from(Order::MAX_ALLOC.get() + 2);
        let index = to_move.div_ceil(RECORDS_PER_INDEX_PAGE * 8);
        (to_move + tree + index).saturating_sub(usage.free - usage.scratch_free)
    }

    fn warn_of_losses(&self, image: &Image, cmdline: &str, cargo: Cargo) {
        let files = self.store.file_count();
        if self.kho.refusal().is_some() {
            if files > 0 {
                warn!("the {files} file(s) written in rescue mode will be dropped");
            }
            return;
        }
        if image.manifest().is_none() {
            warn!("the successor is not Baton, so Baton's {files} file(s) end there");
        }
        if image.is_linux() && self.kho.enabled && Options::parse(cmdline).0.kho != Some(true) {
            warn!("Linux needs kho=on on its command line to use the handover");
        }
        if let Some(incoming) = self.kho.incoming().filter(|_| !cargo.relay) {
            let subtrees = incoming.subtrees().map(|subtree| format!("subtree {}", subtree.name));
            let regions = self
                .reserved
                .leftovers()
                .iter()
                .map(|region| format!("reserve_mem region {}", region.name));
            let pages = incoming.unclaimed().pages();
            let memory = (pages > 0)
                .then(|| format!("{} KiB of unclaimed memory", pages * PAGE_SIZE / 1024));
            let dropped: Vec<String> = subtrees.chain(regions).chain(memory).collect();
            if !dropped.is_empty() {
                warn!("without --relay these will be dropped: {}", dropped.join(", "));
            }
        }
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
        let Some(&Successor { cargo, force: forced, .. }) = self.successor.as_ref() else {
            bail!("no kernel is loaded: use `kexec load FILE` first");
        };
        self.check_force(force || forced)?;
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
