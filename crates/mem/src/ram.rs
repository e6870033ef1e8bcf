//! Which pages are RAM, and on which NUMA node each of them lies.
//!
//! On a large machine, each group of CPUs has some RAM that it reaches faster than the rest. Such a
//! group with its RAM is a *node*, and the design is called non-uniform memory access (NUMA). The
//! firmware describes RAM in one table and nodes in another, and the two need not agree. [`Ram`]
//! combines them, so that each page of RAM has exactly one node.

use alloc::vec::Vec;
use core::iter;

use crate::{Block, Span, SpanSet};

/// The number of a NUMA node. It is the number that ACPI calls the node's proximity domain.
pub type Node = u32;

/// The machine's RAM, divided among its nodes.
#[derive(Clone, Debug)]
pub struct Ram {
    all: SpanSet,
    pieces: Vec<(Span, Node)>,
    nodes: Vec<Node>,
}

impl Ram {
    /// Divides the RAM in `all` among nodes. Each entry of `affinities` assigns a span to a node,
    /// and where entries overlap the first one wins. An entry with an empty span only says that its
    /// node exists. RAM that no entry covers goes to the node of the first entry that is not empty,
    /// or to node 0 if there is none.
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
        // Merge adjacent pieces that lie on the same node.
        ram.pieces.dedup_by(|next, kept| {
            let joins = next.1 == kept.1 && next.0.start == kept.0.end;
            kept.0.end = if joins { next.0.end } else { kept.0.end };
            joins
        });
        ram
    }

    /// All RAM, whatever its node.
    pub fn spans(&self) -> &SpanSet {
        &self.all
    }

    /// The runs of RAM with their nodes, lowest first. A run ends only at a hole or where the node
    /// changes.
    pub fn pieces(&self) -> &[(Span, Node)] {
        &self.pieces
    }

    /// All nodes in ascending order, including those that have no memory.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The runs of RAM on `node`, lowest first.
    pub fn spans_on(&self, node: Node) -> impl DoubleEndedIterator<Item = Span> + '_ {
        self.pieces.iter().filter(move |piece| piece.1 == node).map(|piece| piece.0)
    }

    /// The number of pages on `node`.
    pub fn pages_on(&self, node: Node) -> u64 {
        self.spans_on(node).map(Span::pages).sum()
    }

    /// The node that holds all of `span`, or `None` if no single node does.
    pub fn node_of(&self, span: Span) -> Option<Node> {
        self.pieces.iter().find(|piece| piece.0.contains(span)).map(|piece| piece.1)
    }

    /// Divides the RAM in `span` into the fewest blocks that each lie on one node, lowest first.
    /// This is how a run of pages is recorded in a handover, which knows only blocks.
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
