//! The participant for the regions of `reserve_mem=`, which keep their address and their content.
//!
//! A kernel gets a region back if its own command line asks for the same name and size. A region that
//! came in and that nobody asks for is a *leftover*, which only a relay passes on.

use alloc::format;
use alloc::vec::Vec;
use core::ops::Range;
use core::{mem, slice};

use anyhow::{Result, ensure};
use baton_boot::Options;
use baton_kho::subtree::memblock::{self, NAME, Region, Request};
use baton_kho::{Error, Outgoing, Preserved, Published, Rejected};
use baton_mem::{PAGE_SIZE, Pages, Span, progress};
use log::warn;

use crate::handovers::Handovers;
use crate::hop::Hop;
use crate::loss::Loss;
use crate::participant::{Demand, Participant};

/// The regions that the command line asks for, and the leftovers.
pub struct Reserved {
    /// What has been asked for and not looked for yet. In rescue mode it has to wait.
    requests: Vec<Request>,
    /// The same options as Linux reads them.
    linux_requests: Vec<Request>,
    regions: Vec<Owned>,
    blob: Option<Published>,
    /// How many regions the blob lists.
    listed: usize,
    writes: u64,
}

/// A region with its pages.
struct Owned {
    region: Region,
    pages: RegionPages,
    is_leftover: bool,
    /// The value of `writes` after the last write to this region.
    last_write: u64,
}

enum RegionPages {
    Plain(Pages),
    Preserved(Preserved<Pages>),
}

impl Owned {
    fn is_preserved(&self) -> bool {
        matches!(self.pages, RegionPages::Preserved(_))
    }

    /// Where in its pages the region lies.
    fn range(&self) -> Range<usize> {
        let start = (self.region.start % PAGE_SIZE) as usize;
        start..start + self.region.size as usize
    }

    fn page_count(&self) -> u64 {
        (self.range().end as u64).div_ceil(PAGE_SIZE)
    }
}

impl Reserved {
    /// The participant of a kernel whose command line has these requests.
    pub fn new(requests: Vec<Request>) -> Self {
        let (linux_requests, regions) = (Vec::new(), Vec::new());
        Self { requests, linux_requests, regions, blob: None, listed: 0, writes: 0 }
    }

    /// Also takes back a region that Linux has made from the options in `cmdline`. Linux reads some
    /// numbers differently, so its region may have another size than Baton would choose.
    pub fn also_as_linux_reads(mut self, cmdline: &str) -> Self {
        if !self.requests.is_empty() {
            self.linux_requests = linux_requests(cmdline).collect();
        }
        self
    }

    /// The regions that were asked for.
    pub fn regions(&self) -> impl Iterator<Item = Region> {
        self.regions.iter().filter(|it| !it.is_leftover).map(|it| it.region.clone())
    }

    /// How many pages the regions have that came in and were not asked for.
    pub fn leftover_pages(&self) -> u64 {
        self.regions.iter().filter(|it| it.is_leftover).map(Owned::page_count).sum()
    }

    /// The content of a region that was asked for.
    pub fn bytes(&self, name: &str) -> Option<&[u8]> {
        let owned = self.regions.iter().find(|it| !it.is_leftover && it.region.name == name)?;
        match &owned.pages {
            RegionPages::Plain(pages) => pages.get(owned.range()),
            RegionPages::Preserved(pages) => pages.get().get(owned.range()),
        }
    }

    /// The content of a region that was asked for, to write to.
    pub fn bytes_mut(&mut self, name: &str) -> Option<&mut [u8]> {
        let owned = self.regions.iter_mut().find(|it| !it.is_leftover && it.region.name == name)?;
        self.writes += 1;
        owned.last_write = self.writes;
        let range = owned.range();
        match &mut owned.pages {
            RegionPages::Plain(pages) => pages.get_mut(range),
            RegionPages::Preserved(pages) => pages.get_mut(range),
        }
    }

    fn add(&mut self, region: Region, pages: Pages, is_leftover: bool) {
        let pages = RegionPages::Plain(pages);
        self.regions.push(Owned { region, pages, is_leftover, last_write: 0 });
    }

    /// Restores or allocates each region. If none is asked for, the subtree stays unclaimed.
    fn reserve(&mut self, handovers: &mut Handovers) {
        if self.requests.is_empty() || handovers.refusal().is_some() {
            return;
        }
        let mut came_in = handovers.take_blob(NAME, memblock::parse).unwrap_or_default();
        for request in mem::take(&mut self.requests) {
            let old = came_in.extract_if(.., |old| old.name == request.name).last();
            let is_met = |it: &&Request| old.as_ref().is_some_and(|old| old.satisfies(it));
            let request = self.linux_requests.iter().find(is_met).unwrap_or(&request);
            let Request { name, size, align } = request;
            match restore_or_allocate(request, old, handovers) {
                Ok((region, pages)) => self.add(region, pages, false),
                Err(error) => warn!("ignoring reserve_mem={size}:{align}:{name}: {error}"),
            }
        }
        for region in came_in {
            // A region whose name cannot be written again stays unclaimed.
            if memblock::render(slice::from_ref(&region)).is_ok()
                && let Ok(pages) = restore_pages(&region, handovers)
            {
                self.add(region, pages, true);
            }
        }
    }

    /// Makes the blob list the regions that are preserved, with or without the leftovers.
    fn list(&mut self, outgoing: &mut Outgoing, with_leftovers: bool) -> Result<(), Error> {
        let is_listed = |it: &&Owned| it.is_preserved() && (with_leftovers || !it.is_leftover);
        let regions: Vec<Region> =
            self.regions.iter().filter(is_listed).map(|it| it.region.clone()).collect();
        if regions.len() != self.listed {
            let bytes = memblock::render(&regions)?;
            match &mut self.blob {
                Some(blob) => outgoing.rewrite(blob, &bytes)?,
                None => self.blob = Some(outgoing.publish(NAME, &bytes)?),
            }
            self.listed = regions.len();
        }
        Ok(())
    }

    fn unpreserve_leftovers(&mut self, handovers: &mut Handovers) -> Result<(), Error> {
        let has_any = self.regions.iter().any(|it| it.is_leftover && it.is_preserved());
        let Some(outgoing) = handovers.outgoing_mut().filter(|_| has_any) else { return Ok(()) };
        self.list(outgoing, false)?;
        for mut owned in mem::take(&mut self.regions) {
            owned.pages = match owned.pages {
                RegionPages::Preserved(pages) if owned.is_leftover => {
                    RegionPages::Plain(outgoing.unpreserve(pages))
                }
                other => other,
            };
            self.regions.push(owned);
        }
        Ok(())
    }
}

/// The region for `request`. That is the `old` one, which came in with the same name, if it will do.
fn restore_or_allocate(
    request: &Request,
    old: Option<Region>,
    handovers: &mut Handovers,
) -> Result<(Region, Pages), Error> {
    let (Request { name, size, align }, memory) = (request, handovers.memory());
    let mut to_copy = None;
    match old {
        None => {}
        Some(old) if !old.satisfies(request) => {
            warn!(
                "reserve_mem region {name} starts afresh: it came in with another size or alignment"
            );
        }
        Some(old) if old.pages().is_ok_and(|span| memory.scratch().overlaps(span)) => {
            warn!(
                "reserve_mem region {name} has moved, and lost the part that Linux has loaded this kernel over"
            );
            to_copy = Some(old);
        }
        Some(old) => match restore_pages(&old, handovers) {
            Ok(pages) => return Ok((old, pages)),
            Err(error) => warn!("reserve_mem region {name} starts afresh: {error}"),
        },
    }
    let mut pages = memory.alloc_pages(*size, *align, Span::ALL)?;
    progress::zero(&mut pages);
    if let Some(old) = to_copy {
        copy_what_is_left(&old, &mut pages);
    }
    Ok((Region { name: name.clone(), start: pages.span().addr(), size: *size }, pages))
}

fn restore_pages(old: &Region, handovers: &mut Handovers) -> Result<Pages, Error> {
    let incoming = handovers.incoming_mut().ok_or_else(|| Error::NoSubtree(NAME.into()))?;
    incoming.restore_pages(old.pages()?)
}

/// Copies a region that lies in scratch, except for the pages that this kernel is using.
fn copy_what_is_left(old: &Region, new: &mut Pages) {
    let memory = new.memory();
    let is_free = |span: Span| memory.free_pages_in(span) == span.pages();
    let addresses = (old.start..).step_by(PAGE_SIZE as usize);
    for (addr, piece) in addresses.zip(new.chunks_mut(PAGE_SIZE as usize)) {
        if Span::covering(addr, PAGE_SIZE).is_some_and(is_free) {
            memory.snapshot(addr, piece);
        }
    }
}

fn linux_requests(cmdline: &str) -> impl Iterator<Item = Request> {
    Options::values(cmdline, "reserve_mem").filter_map(|text| Request::as_linux_reads(&text))
}

fn does_linux_ask_for(region: &Region, hop: &Hop) -> bool {
    linux_requests(&hop.cmdline).any(|request| region.satisfies(&request))
}

impl Participant for Reserved {
    fn restore(&mut self, handovers: &mut Handovers) {
        self.reserve(handovers);
    }

    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        let outgoing = handovers.make_outgoing()?;
        let mut outcome = Ok(());
        for mut owned in mem::take(&mut self.regions) {
            if let RegionPages::Plain(pages) = owned.pages {
                owned.pages = match outgoing.preserve(pages) {
                    Ok(pages) => RegionPages::Preserved(pages),
                    Err(Rejected { error, value }) => {
                        outcome = Err(error);
                        RegionPages::Plain(value)
                    }
                };
            }
            self.regions.push(owned);
        }
        outcome?;
        Ok(self.list(outgoing, true)?)
    }

    fn check(&self, handovers: &Handovers, hop: &Hop) -> Result<()> {
        ensure!(
            !hop.relay || handovers.is_enabled() || self.leftover_pages() == 0,
            "nothing can be relayed while KHO is off"
        );
        Ok(())
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        let loss = |&Owned { ref region, is_leftover, last_write, .. }: &Owned| {
            let name = &region.name;
            let is_asked_for = || {
                let (options, _) = Options::parse(&hop.cmdline);
                options.reserve_mem.iter().any(|request| region.satisfies(request))
            };
            let warning = if !handovers.is_enabled() {
                format!("KHO is off, so reserve_mem region {name} will be dropped")
            } else if is_leftover && !hop.relay {
                format!("without --relay, reserve_mem region {name} will be dropped")
            } else if hop.image.is_linux() && is_asked_for() && !does_linux_ask_for(region, hop) {
                format!(
                    "reserve_mem region {name} will be dropped: Linux takes one letter for a unit, as in {}K, and reads a leading 0 as octal",
                    region.size.div_ceil(1024)
                )
            } else if !is_leftover && !is_asked_for() {
                // It is handed over even so, and the successor can relay it.
                let warning = format!(
                    "the new command line does not ask for reserve_mem region {name} as it is"
                );
                return Some(Loss::notice(warning));
            } else if hop.image.is_linux() && !region.size.is_multiple_of(PAGE_SIZE) {
                format!(
                    "reserve_mem region {name} may be dropped: a newer Linux takes only whole pages"
                )
            } else {
                return None;
            };
            Some(Loss::of_data(warning, &format!("bytes of reserve_mem region {name}"), last_write))
        };
        self.regions.iter().filter_map(loss).collect()
    }

    fn demand(&self, _: &Handovers, _: &Hop) -> Demand {
        // The update counts tree nodes only for the orders that the allocator hands out, and a large
        // region has blocks of higher ones.
        const NODES_PER_ORDER: u64 = 4;
        let pages = |it: &Owned| 1 + NODES_PER_ORDER * (u64::from(it.page_count().ilog2()) + 1);
        let other = self.regions.iter().filter(|it| !it.is_preserved()).map(pages).sum();
        Demand { other, ..Demand::default() }
    }

    fn dropped_pages(&self, _: &Handovers, hop: &Hop) -> u64 {
        if hop.relay { 0 } else { self.leftover_pages() }
    }

    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        // The leftovers go only now, so that they stay whole for as long as the hop may not happen.
        if hop.relay { Ok(()) } else { Ok(self.unpreserve_leftovers(handovers)?) }
    }

    fn discard(&mut self, handovers: &mut Handovers) -> u64 {
        // A shorter list always fits in the blob.
        let _ = self.unpreserve_leftovers(handovers);
        let leftovers = self.regions.extract_if(.., |it| it.is_leftover && !it.is_preserved());
        let pages = leftovers.map(|it| it.page_count()).sum();
        self.reserve(handovers);
        pages
    }
}
