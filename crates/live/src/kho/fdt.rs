//! Writing and reading the root of a handover, which is a flattened device tree (FDT).
//!
//! An FDT is a header, a stream of big-endian tokens that describe nodes and their properties, and
//! a table of the properties' names. The existing crates do not fit here: those that write an FDT
//! need a heap, and those that read one panic if it is damaged.
#![forbid(unsafe_code)]

use baton_abi::{ADDR_PROPERTY, COMPATIBLE, SIZE_PROPERTY, TREE_PROPERTY};

const MAGIC: u32 = 0xd00d_feed;
const HEADER_SIZE: usize = 40;
/// The tokens start after the header and an empty list of reserved memory, which takes 16 bytes.
const STRUCTURE_OFFSET: usize = HEADER_SIZE + 16;
const BEGIN_NODE: u32 = 1;
const END_NODE: u32 = 2;
const PROPERTY: u32 = 3;
const END: u32 = 9;
/// The names of all properties, in the order of the FDT's table of names.
const PROPERTIES: [&str; 4] = ["compatible", TREE_PROPERTY, ADDR_PROPERTY, SIZE_PROPERTY];

/// A child of the root node, which names `size` bytes at the physical address `addr`.
pub struct Subtree {
    pub name: &'static str,
    pub addr: u64,
    pub size: u64,
}

/// Appends tokens to a page. The page starts as zeros, so padding is only skipped.
struct Writer<'a> {
    page: &'a mut [u8],
    at: usize,
}

impl Writer<'_> {
    /// Appends a field of `len` bytes that starts with `bytes`, and pads it to a multiple of 4.
    fn padded(&mut self, bytes: &[u8], len: usize) {
        self.page[self.at..][..bytes.len()].copy_from_slice(bytes);
        self.at += len.next_multiple_of(4);
    }

    fn word(&mut self, word: u32) {
        self.padded(&word.to_be_bytes(), 4);
    }

    fn begin_node(&mut self, name: &str) {
        self.word(BEGIN_NODE);
        self.padded(name.as_bytes(), name.len() + 1);
    }

    fn property(&mut self, name: &str, value: &[u8], len: usize) {
        let earlier = PROPERTIES.iter().take_while(|other| **other != name);
        let name_offset: usize = earlier.map(|other| other.len() + 1).sum();
        for word in [PROPERTY, len as u32, name_offset as u32] {
            self.word(word);
        }
        self.padded(value, len);
    }
}

/// Writes the FDT to `page`, which has to be full of zeros, and returns the bytes that it takes.
/// `tree` is the physical address of the radix tree's root.
pub fn write<'a>(page: &'a mut [u8], tree: u64, subtrees: &[Subtree]) -> &'a [u8] {
    const VERSION: u32 = 17;
    const OLDEST_COMPATIBLE_VERSION: u32 = 16;
    let mut writer = Writer { page, at: STRUCTURE_OFFSET };
    writer.begin_node("");
    writer.property("compatible", COMPATIBLE.as_bytes(), COMPATIBLE.len() + 1);
    writer.property(TREE_PROPERTY, &tree.to_le_bytes(), 8);
    for subtree in subtrees {
        writer.begin_node(subtree.name);
        writer.property(ADDR_PROPERTY, &subtree.addr.to_le_bytes(), 8);
        writer.property(SIZE_PROPERTY, &subtree.size.to_le_bytes(), 8);
        writer.word(END_NODE);
    }
    writer.word(END_NODE);
    writer.word(END);

    let (strings, mut size) = (writer.at, writer.at);
    for name in PROPERTIES {
        writer.page[size..][..name.len()].copy_from_slice(name.as_bytes());
        size += name.len() + 1;
    }
    // The header comes last, because it holds the sizes and offsets of the other parts.
    writer.at = 0;
    writer.word(MAGIC);
    for word in [size, STRUCTURE_OFFSET, strings, HEADER_SIZE] {
        writer.word(word as u32);
    }
    for word in [VERSION, OLDEST_COMPATIBLE_VERSION, 0] {
        writer.word(word);
    }
    for word in [size - strings, strings - STRUCTURE_OFFSET] {
        writer.word(word as u32);
    }
    &writer.page[..size]
}

/// Reads an FDT that may be damaged anywhere, so each access checks its bounds.
pub struct Reader<'a>(pub &'a [u8]);

/// A subtree that has been found.
pub struct Found {
    /// How many subtrees come before this one. The seal lists its checksums in the same order.
    pub index: usize,
    pub addr: u64,
}

impl<'a> Reader<'a> {
    /// Takes the FDT at the start of `page`, if its magic number is right and it fits in the page.
    pub fn new(page: &'a [u8]) -> Option<Self> {
        let whole = Self(page);
        let size = whole.word(4).filter(|_| whole.word(0) == Some(MAGIC))?;
        page.get(..size as usize).map(Self)
    }

    /// Looks for the subtree with this `name`.
    pub fn find(&self, name: &str) -> Option<Found> {
        let (mut at, strings) = (self.word(8)? as usize, self.word(12)? as usize);
        // `nodes` counts the root too, so it is 2 inside the first subtree.
        let (mut nodes, mut node): (usize, &[u8]) = (0, &[]);
        loop {
            let token = self.word(at)?;
            at += 4;
            match token {
                BEGIN_NODE => {
                    (nodes, node) = (nodes + 1, self.string(at)?);
                    at += (node.len() + 1).next_multiple_of(4);
                }
                PROPERTY => {
                    let property = self.string(strings + self.word(at + 4)? as usize)?;
                    if node == name.as_bytes() && property == ADDR_PROPERTY.as_bytes() {
                        let addr = u64::from_le_bytes(*self.0.get(at + 8..)?.first_chunk()?);
                        return Some(Found { index: nodes.checked_sub(2)?, addr });
                    }
                    at += 8 + (self.word(at)? as usize).next_multiple_of(4);
                }
                END_NODE => {}
                _ => return None,
            }
        }
    }

    fn word(&self, at: usize) -> Option<u32> {
        Some(u32::from_be_bytes(*self.0.get(at..)?.first_chunk()?))
    }

    fn string(&self, at: usize) -> Option<&'a [u8]> {
        self.0.get(at..)?.split(|byte| *byte == 0).next()
    }
}
