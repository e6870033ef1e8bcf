//! Telling the user what a kexec would lose, and what to do when it is refused.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::anyhow;
use baton_boot::loader::LoadError;
use baton_boot::{Image, Options};
use baton_kho::Error;
use baton_mem::{AllocError, Order, PAGE_SIZE};
use log::warn;

use crate::Kernel;
use crate::handover::Cargo;

impl Kernel {
    pub(super) fn warn_of_losses(&self, image: &Image, cmdline: &str, cargo: Cargo) {
        let (files, (options, _)) = (self.store.file_count(), Options::parse(cmdline));
        if image.manifest().is_none() {
            warn!("the successor is not Baton, so Baton's files end there ({files} stored)");
        } else if files > 0 && self.kho.refusal().is_some() {
            warn!("the {files} file(s) written in rescue mode will be dropped");
        } else if files > 0 && !cargo.files {
            warn!("this kernel's {files} file(s) will be dropped");
        }
        if image.is_linux() && self.kho.enabled && options.kho != Some(true) {
            warn!("Linux needs kho=on on its command line to use the handover");
        }
        for region in self.reserved.regions() {
            if !self.kho.enabled {
                warn!("KHO is off, so reserve_mem region {} will be dropped", region.name);
            } else if !options.reserve_mem.iter().any(|request| region.satisfies(request)) {
                warn!(
                    "the new command line does not ask for reserve_mem region {} as it is",
                    region.name
                );
            }
        }
        if let Some(incoming) = self.kho.incoming().filter(|_| !cargo.relay) {
            let subtrees = incoming.subtrees().map(|subtree| format!("subtree {}", subtree.name));
            let regions = self
                .reserved
                .leftovers()
                .iter()
                .map(|region| format!("reserve_mem region {}", region.name));
            let kib = incoming.unclaimed().pages() * PAGE_SIZE / 1024;
            let memory = (kib > 0).then(|| format!("{kib} KiB of unclaimed memory"));
            let dropped: Vec<String> = subtrees.chain(regions).chain(memory).collect();
            if !dropped.is_empty() {
                warn!("without --relay these will be dropped: {}", dropped.join(", "));
            }
        }
    }

    /// Adds to an error what the user can do about it. The successor takes `room` bytes.
    pub(super) fn explain(&self, error: anyhow::Error, room: u64) -> anyhow::Error {
        let out_of_memory =
            matches!(error.downcast_ref(), Some(Error::Alloc(AllocError::OutOfMemory)))
                || matches!(error.downcast_ref(), Some(LoadError::Alloc(AllocError::OutOfMemory)));
        match error.downcast_ref() {
            Some(Error::DuplicateName(name)) => {
                let remedy = if name == baton_store::format::NAME {
                    "; --force drops the newer files"
                } else {
                    ""
                };
                anyhow!(
                    "subtree {name} cannot be relayed, because this kernel has one of its own{remedy}"
                )
            }
            _ if out_of_memory && self.kho.refusal().is_some() => {
                anyhow!("files fill the scratch that it needs: remove some with rm")
            }
            _ if out_of_memory && self.kho.enabled => {
                let unclaimed =
                    self.kho.incoming().is_some_and(|incoming| incoming.unclaimed().pages() > 0);
                anyhow!(
                    "out of memory outside scratch: free {} KiB with rm{}{}",
                    self.pages_short(room) * PAGE_SIZE / 1024,
                    if unclaimed { " or `kho discard`" } else { "" },
                    if self.selftest.is_some() { " or `kho test drop`" } else { "" },
                )
            }
            _ => error,
        }
    }

    /// An upper bound on the pages outside scratch that a load lacks.
    fn pages_short(&self, room: u64) -> u64 {
        const PAGES_PER_TREE_LEAF: u64 = 32 << 10;
        const TABLES_PER_ORDER: u64 = 5;
        /// Moving may cut a file into more records, for which the index needs pages.
        const MOVED_PAGES_PER_INDEX_PAGE: u64 = 56;
        let (usage, scratch) = (self.memory.usage(None), self.memory.scratch());
        let to_move: u64 = self
            .store
            .blocks()
            .filter(|set| scratch.overlaps(set.hull()))
            .map(|set| set.pages())
            .sum();
        let tree = 4 * usage.total / PAGES_PER_TREE_LEAF
            + TABLES_PER_ORDER * u64::from(Order::MAX_ALLOC.get() + 2);
        // With twice its size to be had in scratch, a successor is hardly ever staged.
        let room = room.div_ceil(PAGE_SIZE);
        let staged = if usage.scratch_free + to_move < 2 * room { room } else { 0 };
        let needed = to_move + to_move.div_ceil(MOVED_PAGES_PER_INDEX_PAGE) + tree + staged;
        needed.saturating_sub(usage.free - usage.scratch_free).max(tree)
    }
}
