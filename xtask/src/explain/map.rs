//! Cutting physical memory into tiles that are the same at every step.
//!
//! A map that is true to scale cannot show a single page among gigabytes. So memory is cut wherever its
//! use changes at any step, and the page draws each piece as a tile, however small the piece is.

use std::collections::{BTreeMap, BTreeSet};

use baton_mem::{PAGE_SIZE, Span, SpanSet};

use super::record::{Moment, Recording, Step};

/// With more pieces than this, small neighbours share a tile.
const MAX_TILES: usize = 400;

/// What memory is used for. A tile with several uses shows the one that comes last here.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    Free,
    Unknown,
    Abandoned,
    Other,
    Initrd,
    Kernel,
    Successor,
    BootData,
    Preserved,
    Index,
    File,
    Tree,
    Fdt,
}

impl Use {
    /// The name that `page.js` knows it by.
    pub fn name(self) -> &'static str {
        match self {
            Self::Free => "free",
            Self::Unknown => "unknown",
            Self::Abandoned => "abandoned",
            Self::Other => "other",
            Self::Initrd => "initrd",
            Self::Kernel => "kernel",
            Self::Successor => "successor",
            Self::BootData => "boot",
            Self::Preserved => "preserved",
            Self::File => "file",
            Self::Index => "index",
            Self::Tree => "tree",
            Self::Fdt => "fdt",
        }
    }
}

/// The use of all memory at one step. Each entry holds from its address up to the next entry.
pub struct Uses(BTreeMap<u64, Use>);

impl Uses {
    pub fn at(recording: &Recording, step: &Step) -> Self {
        let (jump, moment) = (&recording.jump, step.moment);
        let rest = match moment {
            Moment::Jump => Use::Abandoned,
            Moment::Early => Use::Unknown,
            _ => Use::Other,
        };
        let mut uses = Self(BTreeMap::from([(0, rest)]));
        uses.set(Use::Free, step.free.iter().flatten().copied());
        if matches!(moment, Moment::Jump | Moment::Early) {
            uses.set(Use::Free, step.scratch.regions().iter().copied());
            uses.set(Use::BootData, jump.boot_data.iter().copied());
        }
        if moment == Moment::Load && !is_staged(recording, step) {
            uses.set(Use::Successor, taken_from_scratch(recording, step).iter());
        }
        uses.set(Use::Initrd, step.initrd);
        uses.set(Use::Kernel, [step.kernel]);
        if matches!(moment, Moment::Load | Moment::Jump | Moment::Rebuild) {
            let handover = &jump.handover;
            uses.set(Use::Preserved, handover.blocks.iter().flat_map(|set| set.spans()));
            uses.set(Use::Tree, handover.nodes.iter().map(|node| node.span()));
            uses.set(Use::Fdt, handover.subtrees.iter().filter_map(|(subtree, _)| subtree.span()));
            uses.set(Use::Fdt, Span::covering(handover.fdt_addr, PAGE_SIZE));
        }
        if moment != Moment::Early {
            uses.set(Use::File, step.store.files.iter().flat_map(|file| file.spans()));
            uses.set(Use::Index, step.store.index.iter().copied());
        }
        let mut last = None;
        uses.0.retain(|_, used_for| last.replace(*used_for) != Some(*used_for));
        uses
    }

    fn of(&self, addr: u64) -> Use {
        self.0.range(..=addr).next_back().map_or(Use::Other, |(_, used_for)| *used_for)
    }

    fn set(&mut self, used_for: Use, spans: impl IntoIterator<Item = Span>) {
        for span in spans.into_iter().filter(|span| !span.is_empty()) {
            let after = self.of(span.end_addr());
            while let Some((&addr, _)) = self.0.range(span.addr()..span.end_addr()).next() {
                self.0.remove(&addr);
            }
            self.0.extend([(span.addr(), used_for), (span.end_addr(), after)]);
        }
    }

    /// The uses that occur in `tile`, the one to show first.
    pub fn in_tile(&self, tile: Span) -> Vec<Use> {
        let inside = self.0.range(tile.addr()..tile.end_addr()).map(|(_, used_for)| *used_for);
        BTreeSet::from_iter(inside.chain([self.of(tile.addr())])).into_iter().rev().collect()
    }
}

/// The scratch that was free or lent before the step `load`, and is in use after it.
fn taken_from_scratch(recording: &Recording, load: &Step) -> SpanSet {
    let Some(before) = recording.step(Moment::Write) else { return SpanSet::default() };
    let lent = before.store.files.iter().flat_map(|file| file.spans());
    let available = before.free.iter().flatten().chain(&before.store.index).copied().chain(lent);
    let in_scratch = |span: &Span| load.scratch.overlaps(*span);
    let available: SpanSet = available.filter(in_scratch).collect();
    available.without(load.free.iter().flatten().copied().filter(in_scratch))
}

/// Whether the successor has to wait outside scratch, since the kernel of the step `load` is in its way.
pub fn is_staged(recording: &Recording, load: &Step) -> bool {
    let image = recording.jump.image;
    let mut others = load.free.iter().flatten().copied().chain([load.kernel]).chain(load.initrd);
    others.any(|span| span.overlap(image).is_some())
}

/// A run of RAM that lies on one node, and is either one scratch region or has no scratch.
pub struct Zone {
    pub span: Span,
    pub node: u32,
    /// Its place in the scratch array.
    pub region: Option<usize>,
}

pub fn zones(recording: &Recording) -> Vec<Zone> {
    let regions = recording.jump.handover.scratch.regions();
    let edges = regions.iter().flat_map(|region| [region.addr(), region.end_addr()]).collect();
    let mut zones = Vec::new();
    for &(piece, node) in recording.ram.pieces() {
        for span in cut(piece, &edges) {
            zones.push(Zone {
                span,
                node,
                region: regions.iter().position(|it| it.contains(span)),
            });
        }
    }
    zones
}

pub struct Tiles {
    /// The tiles, lowest first.
    pub spans: Vec<Span>,
    /// Memory is cut only at multiples of this many bytes, and at the edges of zones.
    pub grain: u64,
}

/// Cuts the `zones` wherever any of `uses` changes, and at `more_edges`.
pub fn tiles(zones: &[Zone], uses: &[Uses], more_edges: impl Iterator<Item = u64>) -> Tiles {
    let changes = uses.iter().flat_map(|uses| uses.0.keys().copied());
    let (mut edges, mut grain) = (BTreeSet::from_iter(changes.chain(more_edges)), PAGE_SIZE);
    while edges.len() > MAX_TILES {
        grain *= 2;
        // Rounding both ways keeps a small thing from colouring a large neighbour.
        let rounded = |edge: &u64| [edge - edge % grain, edge.next_multiple_of(grain)];
        edges = edges.iter().flat_map(rounded).collect();
    }
    let mut spans = Vec::new();
    for zone in zones {
        let mut pieces = cut(zone.span, &edges);
        // In a summary, a long row of tiles that all say the same would only be in the way.
        pieces.dedup_by(|next, kept| {
            let is_alike = |uses: &Uses| uses.in_tile(*next) == uses.in_tile(*kept);
            let joins = grain > PAGE_SIZE && uses.iter().all(is_alike);
            if joins {
                *kept = Span::new(kept.start(), kept.pages() + next.pages()).unwrap_or(*kept);
            }
            joins
        });
        spans.extend(pieces);
    }
    Tiles { spans, grain }
}

fn cut(mut span: Span, edges: &BTreeSet<u64>) -> Vec<Span> {
    let mut pieces = Vec::new();
    for edge in edges.range(span.addr() + 1..span.end_addr()) {
        let piece;
        (piece, span) = span.split_at((edge - span.addr()) / PAGE_SIZE);
        pieces.push(piece);
    }
    pieces.push(span);
    pieces
}
