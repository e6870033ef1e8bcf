//! `kexec load --grow`: more scratch for a successor. KHO does not depend on this.

use alloc::vec::Vec;

use anyhow::Result;
use baton_boot::grow;
use baton_luo::Memfds;
use baton_mem::{Memory, Pages, Site};
use baton_store::Store;
use baton_update::{Handovers, Hop, Participant};

/// The regions that are added, first staked out and then cleared. Dropping it frees them.
#[derive(Default)]
pub struct Growth {
    sites: Vec<Site>,
    regions: Vec<Pages>,
}

impl Growth {
    /// Finds the regions and names them in `hop`. Nothing moves yet.
    pub fn stake_out(
        memory: &'static Memory,
        hop: &mut Hop,
        initrd_size: u64,
        store: &Store,
    ) -> Result<Self> {
        let sites = grow::stake_out(memory, &hop.image, initrd_size, &mut store.blocks())?;
        hop.scratch = Some(grow::grown(memory.scratch(), &sites));
        Ok(Self { sites, regions: Vec::new() })
    }

    pub fn pages_to_move(&self, store: &Store) -> u64 {
        self.sites.iter().map(|site| store.pages_to_vacate(site.span())).sum()
    }

    /// Moves the files out of the way.
    pub fn clear(&mut self, files: &mut Memfds, handovers: &mut Handovers) -> Result<()> {
        if self.pages_to_move(files.store()) > 0 {
            files.unpreserve(handovers, None);
        }
        for site in self.sites.drain(..) {
            let is_empty = files.store().pages_to_vacate(site.span()) == 0;
            let vacate = |span| {
                if is_empty { Ok(()) } else { files.change(handovers).store_mut().vacate(span) }
            };
            self.regions.push(site.clear(vacate)?);
        }
        Ok(())
    }

    pub fn take_regions(&mut self) -> Vec<Pages> {
        core::mem::take(&mut self.regions)
    }
}
