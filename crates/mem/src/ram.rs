//! Which pages are RAM, and on which NUMA node.

use alloc::vec::Vec;
use core::iter;

use crate::{Block, Span, SpanSet};

/// A NUMA node, numbered as the firmware numbers its proximity domains.
pub type Node = u32;

/// The machine's memory.
#[derive(Clone, Debug)]
pub struct Ram {
    all: SpanSet,
    pieces: Vec<(Span, Node)>,
    nodes: Vec<Node>,
}

impl Ram {
    /// RAM on a single node.
    pub fn uniform(all: SpanSet) -> Self {
        Self::new(all, &[])
    }

    /// RAM divided among nodes. An empty span in `affinities` stands for a node that may have no
    /// memory. RAM that no entry covers goes to the first node that has some.
    pub fn new(all: SpanSet, affinities: &[(Span, Node)]) -> Self {
        let fallback =
            affinities.iter().find(|(span, _)| !span.is_empty()).map_or(0, |(_, node)| *node);
        let mut ram = Self { all: all.clone(), pieces: Vec::new(), nodes: Vec::new() };
        let mut unassigned = all;
        for &(listed, node) in affinities.iter().chain(&[(Span::ALL, fallback)]) {
            for piece in unassigned.iter().filter_map(|span| span.overlap(listed)) {
                let at = ram.pieces.partition_point(|(other, _)| other.start < piece.start);
                ram.pieces.insert(at, (piece, node));
            }
            unassigned.remove(listed);
            if let Err(at) = ram.nodes.binary_search(&node) {
                ram.nodes.insert(at, node);
            }
        }
        ram.pieces.dedup_by(|next, kept| {
            let joins = next.1 == kept.1 && next.0.start == kept.0.end;
            kept.0.end = if joins { next.0.end } else { kept.0.end };
            joins
        });
        ram
    }

    /// All of it, whatever the node.
    pub fn spans(&self) -> &SpanSet {
        &self.all
    }

    /// The longest runs that lie on one node each, lowest first.
    pub fn pieces(&self) -> &[(Span, Node)] {
        &self.pieces
    }

    /// Every node, with or without memory.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The runs on `node`.
    pub fn spans_on(&self, node: Node) -> impl DoubleEndedIterator<Item = Span> + '_ {
        self.pieces.iter().filter(move |piece| piece.1 == node).map(|piece| piece.0)
    }

    /// The number of pages on `node`.
    pub fn pages_on(&self, node: Node) -> u64 {
        self.spans_on(node).map(Span::pages).sum()
    }

    /// The node that holds all of `span`, if one does.
    pub fn node_of(&self, span: Span) -> Option<Node> {
        self.pieces.iter().find(|piece| piece.0.contains(span)).map(|piece| piece.1)
    }

    /// The RAM in `span` as the fewest blocks that each lie on one node, lowest first.
    pub fn blocks(&self, span: Span) -> impl Iterator<Item = Block> + '_ {
        self.pieces.iter().filter_map(move |piece| piece.0.overlap(span)).flat_map(|mut rest| {
            iter::from_fn(move || {
                let block = Block::first_in(rest)?;
                rest.start = block.span().end;
                Some(block)
            })
        })
    }
}
