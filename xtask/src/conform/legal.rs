//! Handovers that are legal but unusual. Linux has to restore each whole.

use anyhow::{Context, Result};
use baton_mem::{Block, PAGE_SIZE, Scratch, Span};

use super::Case;
use super::draft::Draft;
use super::rig::{MIB, Shape};
use super::sessions::{Folio, Memfd};
use super::subject::{HUGE_PAGES, MEMFDS, SELF_TEST, Subject};

/// Where blocks lie. It is told the largest order that it may use.
type Layout = fn(&mut Draft, u32) -> Result<Vec<Block>>;

const LAYOUTS: [(&str, Shape, Layout); 8] = [
    ("each-order", Shape::MEDIUM, each_order),
    ("edges-of-ram", Shape::HIGH.with_free_edges(), edges_of_ram),
    ("edges-of-nodes", Shape::NODES.with_free_edges(), edges_of_nodes),
    ("edges-of-scratch", Shape::NODES, edges_of_scratch),
    ("adjacent", Shape::SMALL, adjacent),
    ("dense", Shape::SMALL, |draft, _| every(draft, PAGE_SIZE, 16_384)),
    ("every-other-page", Shape::SMALL, |draft, _| every(draft, 2 * PAGE_SIZE, 8192)),
    ("sparse", Shape::HIGH.with_free_edges(), sparse),
];

/// Who in Linux gets the blocks.
struct Receiver {
    name: &'static str,
    largest_order: u32,
    options: &'static [&'static str],
    give: fn(&mut Draft, &[Block]) -> Result<()>,
}

const RECEIVERS: [Receiver; 3] = [
    Receiver {
        name: "memfd",
        largest_order: 9,
        options: &[MEMFDS, HUGE_PAGES],
        give: Draft::give_as_memfd,
    },
    Receiver {
        name: "self-test",
        largest_order: 10,
        options: &[SELF_TEST],
        give: Draft::give_to_self_test,
    },
    Receiver { name: "unclaimed", largest_order: 15, options: &[], give: Draft::leave_unclaimed },
];

type Build = fn(&mut Draft) -> Result<()>;

/// Each of these has a memfd or more.
const OTHERS: [(&str, Shape, Build); 12] = [
    ("scratch/many-regions", Shape::HIGH, many_scratch_regions),
    ("scratch/in-reverse", Shape::NODES, |draft| {
        draft.scratch.reverse();
        some_data(draft)
    }),
    ("fdt/full", Shape::SMALL, full_fdt),
    ("fdt/unknown-subtrees", Shape::SMALL, |draft| {
        draft.subtree("LUO-next", b"not for you")?;
        draft.subtree("a-name-of-all-the-31-characters", &[0xff; 4096])?;
        some_data(draft)
    }),
    ("fdt/unknown-properties", Shape::SMALL, |draft| {
        draft.properties = vec![("preserved", vec![]), ("blob-size-hint", vec![0xff; 7])];
        some_data(draft)
    }),
    ("memfds/empty", Shape::SMALL, |draft| {
        draft.session(vec![])?;
        draft.session(vec![Memfd::of(&[]); 3])
    }),
    ("memfds/only-a-hole", Shape::SMALL, |draft| {
        draft.session(vec![Memfd { size: 9 * MIB + 1, ..Memfd::of(&[]) }])
    }),
    ("memfds/holed-and-backwards", Shape::SMALL, holed),
    ("memfds/odd-size", Shape::SMALL, |draft| {
        let block = draft.block(0)?;
        draft.content(block)?[1..].fill(0);
        draft.session(vec![Memfd { size: 1, ..Memfd::of(&[block]) }])
    }),
    // Its table needs a second chunk.
    ("memfds/huge", Shape::MEDIUM, |draft| {
        let pages = every(draft, PAGE_SIZE, 520 * 256)?;
        draft.give_as_memfd(&pages)
    }),
    ("memfds/many-files", Shape::SMALL, |draft| {
        let pages = every(draft, PAGE_SIZE, 16 * 63)?;
        draft.session(pages.chunks(1).map(Memfd::of).collect())
    }),
    ("memfds/many-sessions", Shape::SMALL, |draft| (0..=2 * 51).try_for_each(|_| some_data(draft))),
];

pub fn cases(linux: &Subject) -> Vec<Case> {
    let mut cases = Vec::new();
    for (name, shape, layout) in LAYOUTS {
        for Receiver { name: receiver, largest_order, options, give } in RECEIVERS {
            let case = Case::new(format!("legal/{name}/{receiver}"), move |rig| {
                let mut draft = rig.draft(shape)?;
                let blocks = layout(&mut draft, largest_order)?;
                give(&mut draft, &blocks)?;
                draft.write()?.resume()?.check()
            });
            cases.push(case.needing(linux, options).needing(linux, &shape.options()));
        }
    }
    for (name, shape, build) in OTHERS {
        let case = Case::new(format!("legal/{name}"), move |rig| {
            let mut draft = rig.draft(shape)?;
            build(&mut draft)?;
            draft.write()?.resume()?.check()
        });
        cases.push(case.needing(linux, &[MEMFDS]).needing(linux, &shape.options()));
    }
    cases
}

fn each_order(draft: &mut Draft, largest: u32) -> Result<Vec<Block>> {
    (0..=largest).rev().map(|order| draft.block(order)).collect()
}

fn edges_of_ram(draft: &mut Draft, largest: u32) -> Result<Vec<Block>> {
    let spans = draft.layout().spans().iter();
    inside_edges(draft, spans.collect(), largest)
}

fn edges_of_nodes(draft: &mut Draft, largest: u32) -> Result<Vec<Block>> {
    let spans = draft.layout().pieces().iter().map(|(span, _)| *span);
    inside_edges(draft, spans.collect(), largest)
}

fn edges_of_scratch(draft: &mut Draft, largest: u32) -> Result<Vec<Block>> {
    let mut around = draft.layout().spans().clone();
    for region in &draft.scratch {
        around.remove(*region);
    }
    inside_edges(draft, around.iter().collect(), largest)
}

/// The largest block that fits at the start of each span, and at its end. The first MiB is the
/// firmware's.
fn inside_edges(draft: &mut Draft, spans: Vec<Span>, largest: u32) -> Result<Vec<Block>> {
    let mut blocks: Vec<Block> = Vec::new();
    for span in spans.into_iter().filter(|span| span.addr() >= MIB) {
        let orders = || (0..=largest.min(10)).rev();
        blocks.extend(orders().find_map(|order| draft.block_at(span.addr(), order)));
        blocks.extend(orders().find_map(|order| {
            draft.block_at(span.end_addr().checked_sub(PAGE_SIZE << order)?, order)
        }));
        let has_start = blocks.iter().any(|block| block.span().addr() == span.addr());
        let has_end = blocks.iter().any(|block| block.span().end_addr() == span.end_addr());
        anyhow::ensure!(has_start && has_end, "an edge of {span} is not free");
    }
    Ok(blocks)
}

/// Blocks with no gap between them, whose orders fall and rise. So each has its buddy beside it.
fn adjacent(draft: &mut Draft, largest: u32) -> Result<Vec<Block>> {
    let (mut blocks, mut addr, largest) = (Vec::new(), 32 * MIB, largest.min(10));
    for order in (0..=largest).rev().chain([0, 0]).chain(0..=largest) {
        blocks.push(draft.block_at(addr, order).context("the place is not free")?);
        addr += PAGE_SIZE << order;
    }
    Ok(blocks)
}

/// `count` pages, `step` bytes apart.
fn every(draft: &mut Draft, step: u64, count: usize) -> Result<Vec<Block>> {
    let top = draft.layout().spans().iter().next_back().map_or(0, Span::end_addr);
    let places = (32 * MIB..top).step_by(step as usize);
    let pages = Vec::from_iter(places.filter_map(|addr| draft.block_at(addr, 0)).take(count));
    anyhow::ensure!(pages.len() == count, "only {} pages are free", pages.len());
    Ok(pages)
}

/// One page at each end of each leaf of the tree.
fn sparse(draft: &mut Draft, _: u32) -> Result<Vec<Block>> {
    let edges = (1..64).flat_map(|leaf| [leaf * 128 * MIB - PAGE_SIZE, leaf * 128 * MIB]);
    Ok(edges.filter_map(|addr| draft.block_at(addr, 0)).collect())
}

fn some_data(draft: &mut Draft) -> Result<()> {
    let blocks = [draft.block(0)?, draft.block(0)?];
    draft.give_as_memfd(&blocks)
}

/// Cuts scratch into as many regions as there can be, or as it has pieces.
fn many_scratch_regions(draft: &mut Draft) -> Result<()> {
    let can_be_cut = |region: &Span| region.bytes() > Scratch::ALIGN;
    while draft.scratch.len() < baton_kho::abi::MAX_SCRATCH_REGIONS
        && let Some(at) = draft.scratch.iter().position(can_be_cut)
    {
        let (piece, rest) = draft.scratch[at].split_at(Scratch::ALIGN / PAGE_SIZE);
        draft.scratch.splice(at..=at, [piece, rest]);
    }
    some_data(draft)
}

/// The subtrees that Linux knows come last.
fn full_fdt(draft: &mut Draft) -> Result<()> {
    /// Of a node with a short name, such as `LUO`, and of `kexec-metadata`.
    const NODE_SIZE: u64 = 52;
    const METADATA_SIZE: u64 = 64;
    let mut number = 0;
    while draft.room_in_fdt()? >= METADATA_SIZE + 2 * NODE_SIZE {
        draft.subtree(&format!("n{number}"), &[1])?;
        number += 1;
    }
    some_data(draft)
}

fn holed(draft: &mut Draft) -> Result<()> {
    let pages = every(draft, PAGE_SIZE, 600)?;
    let folios =
        (1..).zip(pages).map(|(number, block)| Folio { offset: 7 * (601 - number), block });
    draft.session(vec![Memfd { size: 20 * MIB, folios: folios.collect(), ..Memfd::of(&[]) }])
}
