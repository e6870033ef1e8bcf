//! The blob of the subtree `baton-live`: the names of what is kept. Only tools need this.
#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "docs/abi.md has the format")]

use core::ops::Range;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::area::whole_pages;

pub const NAME: &str = "baton-live";
pub const MAGIC: [u8; 8] = *b"BATNLIVE";
pub const VERSION: u32 = 1;
pub const MAX_ENTRIES: usize = 63;

/// One page, all of which the seal covers.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Catalog {
    pub magic: [u8; 8],
    pub version: u32,
    pub unused: [u8; 44],
    /// Kexecs since the cold boot, with the one that hands this over.
    pub hops: u64,
    pub entries: [Entry; MAX_ENTRIES],
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Entry {
    /// Padded with zeros.
    pub name: [u8; 32],
    pub kind: u32,
    /// What the kernel has stated.
    pub version: u32,
    /// Its content starts a page, and has the rest of its last page to itself.
    pub addr: u64,
    pub size: u64,
    /// Of the content, if that is a list of frames.
    pub checksum: u64,
}

/// The kinds of entry.
pub mod kind {
    pub const UNUSED: u32 = 0;
    /// A value or a buffer.
    pub const BYTES: u32 = 1;
    /// The content is a list of addresses, each that of a page which is preserved too.
    pub const FRAMES: u32 = 2;
}

impl Entry {
    pub fn name(&self) -> &[u8] {
        self.name.split(|byte| *byte == 0).next().unwrap_or(&[])
    }

    /// The pages of its content. An empty one has a page too.
    pub fn pages(&self) -> Range<u64> {
        self.addr..self.addr.saturating_add(whole_pages(self.size.max(1)))
    }
}

// Released kernels hand these over. A change to them needs a new `VERSION`.
const _: () = assert!(size_of::<Catalog>() == 4096 && size_of::<Entry>() == 64);
