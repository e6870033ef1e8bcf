//! The regions of `reserve_mem=` as a participant. They keep their address and their content.

use alloc::format;
use alloc::vec::Vec;

use anyhow::{Result, ensure};
use baton_boot::Options;
use baton_kho::subtree::memblock::{self, NAME, Region, Request};
use baton_kho::{Error, Outgoing, Preserved, Published};
use baton_mem::{PAGE_SIZE, Pages, Span, progress};
use log::warn;

use crate::handovers::Handovers;
use crate::hop::Hop;
use crate::loss::Loss;
use crate::participant::{Demand, Participant};

/// The regions that the command line asks for, and those that came in beside them.
pub struct Reserved {
    /// What has been asked for and not looked for yet. In rescue mode it has to wait.
    requests: Vec<Request>,
    for_linux: Vec<Request>,
    /// Regions that are not preserved yet, and those that are.
    waiting: Vec<Held<Pages>>,
    preserved: Vec<Held<Preserved<Pages>>>,
    /// The blob, and how many regions it lists.
    published: Option<(Published, usize)>,
    writes: u64,
}

struct Held<P> {
    region: Region,
    pages: P,
    /// Nobody here has asked for it, so only a relay passes it on.
    is_leftover: bool,
    /// The value of `writes` after the last write to it.
    edition: u64,
}

impl<P> Held<P> {
    fn with<Q>(self, change: impl FnOnce(P) -> Q) -> Held<Q> {
        let Self { region, pages, is_leftover, edition } = self;
        Held { region, pages: change(pages), is_leftover, edition }
    }

    fn view(&self) -> Held<()> {
        Held {
            region: self.region.clone(),
            pages: (),
            is_leftover: self.is_leftover,
            edition: self.edition,
        }
    }
}

impl Reserved {
    /// The participant of a kernel whose command line has these requests.
    pub fn new(requests: Vec<Request>) -> Self {
        Self {
            requests,
            for_linux: Vec::new(),
            waiting: Vec::new(),
            preserved: Vec::new(),
            published: None,
            writes: 0,
        }
    }

    /// The same, keeping also a region that Linux has made of `cmdline`, which it may read otherwise.
    pub fn also_as_linux_reads(self, cmdline: &str) -> Self {
        if self.requests.is_empty() {
            self
        } else {
            Self { for_linux: linux_requests(cmdline).collect(), ..self }
        }
    }

    fn held(&self) -> impl Iterator<Item = Held<()>> {
        self.preserved.iter().map(Held::view).chain(self.waiting.iter().map(Held::view))
    }

    /// The regions that were asked for.
    pub fn regions(&self) -> impl Iterator<Item = Region> {
        self.held().filter(|held| !held.is_leftover).map(|held| held.region)
    }

    /// How many pages the regions have that came in and were not asked for.
    pub fn leftover_pages(&self) -> u64 {
        self.held()
            .filter(|held| held.is_leftover)
            .map(|held| held.region.pages().map_or(0, Span::pages))
            .sum()
    }

    /// The content of a region that was asked for.
    pub fn bytes(&self, name: &str) -> Option<&[u8]> {
        let preserved = self.preserved.iter().map(|held| (held.view(), &held.pages[..]));
        let mut all =
            preserved.chain(self.waiting.iter().map(|held| (held.view(), &held.pages[..])));
        let (held, bytes) = all.find(|(held, _)| !held.is_leftover && held.region.name == name)?;
        Some(&bytes[(held.region.start % PAGE_SIZE) as usize..][..held.region.size as usize])
    }

    /// The same, to write to.
    pub fn bytes_mut(&mut self, name: &str) -> Option<&mut [u8]> {
        let size = self.bytes(name)?.len();
        let preserved = self
            .preserved
            .iter_mut()
            .map(|held| (&held.region, &mut held.edition, &mut held.pages[..]));
        let waiting = self
            .waiting
            .iter_mut()
            .map(|held| (&held.region, &mut held.edition, &mut held.pages[..]));
        let (region, edition, bytes) =
            preserved.chain(waiting).find(|(region, ..)| region.name == name)?;
        self.writes += 1;
        *edition = self.writes;
        Some(&mut bytes[(region.start % PAGE_SIZE) as usize..][..size])
    }

    /// Revives or allocates each region. With none asked for, the subtree is left unclaimed.
    fn reserve(&mut self, handovers: &mut Handovers) {
        if self.requests.is_empty() || handovers.refusal().is_some() {
            return;
        }
        let mut came_in = handovers.take_blob(NAME, memblock::parse).unwrap_or_default();
        let memory = handovers.memory();
        for request in core::mem::take(&mut self.requests) {
            let old = came_in.extract_if(.., |old| old.name == request.name).last();
            let is_met =
                |request: &&Request| old.as_ref().is_some_and(|old| old.satisfies(request));
            let request = self.for_linux.iter().find(is_met).unwrap_or(&request);
            let Request { name, size, align } = request;
            let fresh = || {
                let mut pages = memory.alloc_pages(*size, *align, Span::ALL)?;
                progress::zero(&mut pages);
                Ok((pages.span().addr(), pages))
            };
            let held: Result<(u64, Pages), Error> = match old {
                Some(old) if !old.satisfies(request) => {
                    warn!(
                        "reserve_mem region {name} starts afresh: it came in with another size or alignment"
                    );
                    fresh()
                }
                Some(old) if old.pages().is_ok_and(|span| memory.scratch().overlaps(span)) => {
                    warn!(
                        "reserve_mem region {name} has moved, and lost the part that Linux has loaded this kernel over"
                    );
                    fresh().map(|(start, pages)| (start, copy_remains(&old, pages)))
                }
                Some(old) => {
                    revive(&old, handovers).map(|pages| (old.start, pages)).or_else(|error| {
                        warn!("reserve_mem region {name} starts afresh: {error}");
                        fresh()
                    })
                }
                None => fresh(),
            };
            match held {
                Ok((start, pages)) => {
                    let region = Region { name: name.clone(), start, size: *size };
                    self.waiting.push(Held { region, pages, is_leftover: false, edition: 0 });
                }
                Err(error) => warn!("ignoring reserve_mem={size}:{align}:{name}: {error}"),
            }
        }
        // One whose name cannot be written again stays unclaimed.
        for region in
            came_in.into_iter().filter(|old| memblock::render(core::slice::from_ref(old)).is_ok())
        {
            if let Ok(pages) = revive(&region, handovers) {
                self.waiting.push(Held { region, pages, is_leftover: true, edition: 0 });
            }
        }
    }

    /// Makes the blob list the regions that are preserved, with or without the leftovers.
    fn list(&mut self, outgoing: &mut Outgoing, with_leftovers: bool) -> Result<(), Error> {
        let listed = self.preserved.iter().filter(|held| with_leftovers || !held.is_leftover);
        let count = listed.clone().count();
        if self.published.as_ref().map_or(0, |(_, count)| *count) == count {
            return Ok(());
        }
        let blob = memblock::render(&listed.map(|held| held.region.clone()).collect::<Vec<_>>())?;
        match &mut self.published {
            Some((published, old_count)) => {
                outgoing.rewrite(published, &blob)?;
                *old_count = count;
            }
            None => self.published = Some((outgoing.publish(NAME, &blob)?, count)),
        }
        Ok(())
    }

    fn unpreserve_leftovers(&mut self, outgoing: &mut Outgoing) -> Result<(), Error> {
        self.list(outgoing, false)?;
        let leftovers = self.preserved.extract_if(.., |held| held.is_leftover);
        self.waiting.extend(leftovers.map(|held| held.with(|pages| outgoing.unpreserve(pages))));
        Ok(())
    }
}

fn revive(old: &Region, handovers: &mut Handovers) -> Result<Pages, Error> {
    handovers
        .incoming_mut()
        .ok_or_else(|| Error::NoSubtree(NAME.into()))?
        .restore_pages(old.pages()?)
}

/// Copies those parts of a region in scratch that this kernel does not lie in.
fn copy_remains(old: &Region, mut new: Pages) -> Pages {
    let memory = new.memory();
    for (addr, piece) in
        (old.start..).step_by(PAGE_SIZE as usize).zip(new.chunks_mut(PAGE_SIZE as usize))
    {
        if Span::covering(addr, PAGE_SIZE)
            .is_some_and(|span| memory.free_pages_in(span) == span.pages())
        {
            memory.snapshot(addr, piece);
        }
    }
    new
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
        while !self.waiting.is_empty() {
            let Held { region, pages, is_leftover, edition } = self.waiting.remove(0);
            match outgoing.preserve(pages) {
                Ok(pages) => self.preserved.push(Held { region, pages, is_leftover, edition }),
                Err(rejected) => {
                    self.waiting
                        .insert(0, Held { region, pages: rejected.value, is_leftover, edition });
                    return Err(rejected.error.into());
                }
            }
        }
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
        let loss = |Held { region, is_leftover, edition, .. }: Held<()>| {
            let name = &region.name;
            let is_asked_for = || {
                let (options, _) = Options::parse(&hop.cmdline);
                options.reserve_mem.iter().any(|request| region.satisfies(request))
            };
            let warning = if !handovers.is_enabled() {
                format!("KHO is off, so reserve_mem region {name} will be dropped")
            } else if is_leftover && !hop.relay {
                format!("without --relay, reserve_mem region {name} will be dropped")
            } else if hop.image.is_linux() && is_asked_for() && !does_linux_ask_for(&region, hop) {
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
            } else {
                return None;
            };
            Some(Loss::of_data(warning, &format!("bytes of reserve_mem region {name}"), edition))
        };
        self.held().filter_map(loss).collect()
    }

    fn demand(&self, _: &Handovers, _: &Hop) -> Demand {
        // A large region has blocks of orders that the bound on the tree does not cover.
        const NODES_PER_ORDER: u64 = 4;
        let orders = |held: &Held<Pages>| u64::from(held.pages.span().pages().ilog2()) + 1;
        Demand {
            other: self.waiting.iter().map(|held| 1 + NODES_PER_ORDER * orders(held)).sum(),
            ..Demand::default()
        }
    }

    fn dropped_pages(&self, _: &Handovers, hop: &Hop) -> u64 {
        if hop.relay { 0 } else { self.leftover_pages() }
    }

    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        // Not before, so that the leftovers stay whole for as long as the hop may not happen.
        let drops_some = !hop.relay && self.preserved.iter().any(|held| held.is_leftover);
        if drops_some && let Some(outgoing) = handovers.outgoing_mut() {
            self.unpreserve_leftovers(outgoing)?;
        }
        Ok(())
    }

    fn discard(&mut self, handovers: &mut Handovers) -> u64 {
        if let Some(outgoing) = handovers.outgoing_mut() {
            // A shorter list always fits.
            let _ = self.unpreserve_leftovers(outgoing);
        }
        let leftovers = self.waiting.extract_if(.., |held| held.is_leftover);
        let pages = leftovers.map(|held| held.pages.span().pages()).sum();
        self.reserve(handovers);
        pages
    }
}
