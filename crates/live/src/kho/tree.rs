//! KHO's radix tree of preserved pages, built so that it never has to allocate.
//!
//! The tree is like a page table: five levels of tables with 512 entries each lead to leaves, and a
//! leaf is a bitmap with one bit for each page. Linux adds nodes as it needs them. Here all the
//! nodes for the machine's RAM exist from the start, and the leaves lie side by side. Together they
//! are one plain bitmap of RAM, so to preserve a page is to set a bit.
#![forbid(unsafe_code)]

use baton_abi::Checksum;

use crate::area::{Area, PAGE};
use crate::bitmap::Bitmap;

const ENTRIES: u64 = 512;
const ROOT_LEVEL: u32 = 5;
/// The key of the first word of the first leaf. The key of a single page is its frame number with
/// bit 52 set. The last six bits of that key select a bit in a word, and the rest is the word's
/// key.
const FIRST_WORD_KEY: u64 = 1 << (52 - 6);

pub struct Tree {
    /// All nodes: the tables, level by level from the root down, and then the leaves.
    nodes: &'static mut [u64],
    /// The physical address of `nodes`, and so of the root.
    addr: u64,
    /// The number of leaves.
    leaves: u64,
}

/// How many nodes a tree with that many `leaves` has on `level`. The leaves are level 0.
fn width(leaves: u64, level: u32) -> u64 {
    leaves.div_ceil(ENTRIES.pow(level))
}

/// How many nodes lie in memory before the first node of `level`.
fn first_of(leaves: u64, level: u32) -> u64 {
    (level + 1..=ROOT_LEVEL).map(|above| width(leaves, above)).sum()
}

impl Tree {
    pub fn size_for(top: u64) -> u64 {
        let leaves = Bitmap::size_for(top) / PAGE;
        (first_of(leaves, 0) + leaves) * PAGE
    }

    /// Builds an empty tree for the addresses below `top`, with pages from `metadata`.
    pub fn new(metadata: &mut Area<'static>, top: u64) -> Self {
        let (area, leaves) = (metadata.take(Self::size_for(top)), Bitmap::size_for(top) / PAGE);
        let tree = Self { addr: area.addr, nodes: area.into_words(), leaves };
        // Enter each node in its parent. The tables of one level lie side by side, so their entries
        // can be indexed as one array.
        for level in 0..ROOT_LEVEL {
            let first_slot = (FIRST_WORD_KEY >> (9 * (level + 1))) % ENTRIES;
            let slots = ENTRIES * first_of(leaves, level + 1) + first_slot;
            for node in 0..width(leaves, level) {
                tree.nodes[(slots + node) as usize] = tree.addr_of(level, node);
            }
        }
        tree
    }

    pub fn root(&self) -> u64 {
        self.addr
    }

    pub fn bitmap(&mut self) -> Bitmap<'_> {
        Bitmap(&mut self.nodes[(ENTRIES * first_of(self.leaves, 0)) as usize..])
    }

    /// The checksum that the seal holds for the tree. It covers the address of each node, and the
    /// key and the value of each leaf word that is not 0, in the order of a depth-first walk.
    pub fn checksum(&self) -> u64 {
        let mut sum = Checksum::default();
        let words = &self.nodes[(ENTRIES * first_of(self.leaves, 0)) as usize..];
        for (leaf, words) in (0u64..).zip(words.chunks(ENTRIES as usize)) {
            for level in (0..=ROOT_LEVEL).rev().filter(|it| leaf.is_multiple_of(ENTRIES.pow(*it))) {
                sum.add(self.addr_of(level, leaf / ENTRIES.pow(level)));
            }
            for (index, word) in (ENTRIES * leaf..).zip(words).filter(|(_, word)| **word != 0) {
                sum.add(FIRST_WORD_KEY | index);
                sum.add(*word);
            }
        }
        sum.get()
    }

    fn addr_of(&self, level: u32, node: u64) -> u64 {
        self.addr + (first_of(self.leaves, level) + node) * PAGE
    }
}
