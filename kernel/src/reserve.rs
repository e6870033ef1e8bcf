//! `reserve_mem=`: named regions that keep their address and content across a handover.

use alloc::vec::Vec;

use baton_kho::subtree::memblock::{self, Region, Request};
use baton_kho::{Error, Incoming, Outgoing, Published};
use baton_mem::{Memory, Pages, Span};
use log::warn;

use crate::Kernel;

#[derive(Default)]
pub struct Reserved {
    /// What the command line asked for. These pages are never freed.
    regions: Vec<(Region, Pages)>,
    /// What came in beside those. Their pages are unclaimed, so only a relay keeps them.
    leftovers: Vec<Region>,
    published: Option<Published>,
}

impl Kernel {
    /// Revives or allocates each region. With none asked for, the subtree is left unclaimed.
    pub(crate) fn reserve_regions(&mut self) {
        if self.boot.options.reserve_mem.is_empty() {
            return;
        }
        self.reserved.leftovers =
            self.kho.take_blob(memblock::NAME, memblock::parse).unwrap_or_default();
        for request in &self.boot.options.reserve_mem {
            let old =
                self.reserved.leftovers.extract_if(.., |region| region.name == request.name).last();
            let revived = old
                .zip(self.kho.open_incoming())
                .and_then(|(old, incoming)| revive(request, &old, incoming));
            match revived.map_or_else(|| allocate(request, self.memory), Ok) {
                Ok(pages) => {
                    let region = Region {
                        name: request.name.clone(),
                        start: pages.span().addr(),
                        size: request.size,
                    };
                    self.reserved.regions.push((region, pages));
                }
                Err(error) => warn!(
                    "ignoring reserve_mem={}:{}:{}: {error}",
                    request.size, request.align, request.name
                ),
            }
        }
    }
}

fn revive(request: &Request, old: &Region, incoming: &mut Incoming) -> Option<Pages> {
    if !old.satisfies(request) {
        warn!(
            "reserve_mem region {} starts afresh: it came in with another size or alignment",
            old.name
        );
        return None;
    }
    let pages = old.span().map_err(Error::from).and_then(|span| incoming.restore_pages(span));
    pages.inspect_err(|error| warn!("reserve_mem region {} starts afresh: {error}", old.name)).ok()
}

fn allocate(request: &Request, memory: &'static Memory) -> Result<Pages, Error> {
    let mut pages = memory.alloc_pages(request.size, request.align, Span::ALL)?;
    pages.fill(0);
    Ok(pages)
}

impl Reserved {
    pub fn regions(&self) -> impl Iterator<Item = &Region> {
        self.regions.iter().map(|(region, _)| region)
    }

    pub fn bytes_mut(&mut self, name: &str) -> Option<&mut [u8]> {
        let (region, pages) = self.regions.iter_mut().find(|(region, _)| region.name == name)?;
        Some(&mut pages[..region.size as usize])
    }

    pub fn leftovers(&self) -> &[Region] {
        &self.leftovers
    }

    pub fn forget_leftovers(&mut self) {
        self.leftovers.clear();
    }

    /// After a failure, [`Self::unpreserve`] undoes what was done.
    pub fn preserve(&mut self, outgoing: &mut Outgoing, relay: bool) -> Result<(), Error> {
        for (_, pages) in &self.regions {
            // SAFETY: the pages are never freed.
            unsafe { outgoing.preserve_range(pages.span()) }?;
        }
        let listed: Vec<Region> =
            self.regions().chain(self.leftovers.iter().filter(|_| relay)).cloned().collect();
        if !listed.is_empty() {
            self.published = Some(outgoing.publish(memblock::NAME, &memblock::render(&listed)?)?);
        }
        Ok(())
    }

    pub fn unpreserve(&mut self, outgoing: &mut Outgoing) {
        if let Some(published) = self.published.take() {
            outgoing.withdraw(published);
        }
        for (_, pages) in &self.regions {
            // It fails only for a region that `preserve` did not get to.
            let _ = outgoing.unpreserve_range(pages.span());
        }
    }
}
