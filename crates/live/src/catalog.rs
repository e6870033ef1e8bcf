//! The catalog, which tells a successor under which name each piece of memory is kept.
//!
//! KHO itself records only which pages are preserved. To say what they mean, a handover has named
//! *subtrees*, each of which points to some bytes. The catalog is the content of the subtree
//! `baton-live`. This module is public for tools that read a handover, and a kernel does not need
//! it.
#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "docs/abi.md has the format")]

use core::ops::Range;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::area::whole_pages;

pub const NAME: &str = "baton-live";
pub const MAGIC: [u8; 8] = *b"BATNLIVE";
pub const VERSION: u32 = 1;
pub const MAX_ENTRIES: usize = 63;

/// The catalog fills exactly one page. The handover has a checksum of all of it.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Catalog {
    pub magic: [u8; 8],
    pub version: u32,
    pub unused: [u8; 44],
    /// The number of kexecs since the cold boot, including the one that hands this catalog over.
    pub hops: u64,
    pub entries: [Entry; MAX_ENTRIES],
}

/// One name, and the memory that is kept under it.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Entry {
    /// The name, padded with zeros.
    pub name: [u8; 32],
    pub kind: u32,
    /// The version that the kernel gave with the name.
    pub version: u32,
    /// The physical address of the content. The content starts at a page boundary, and shares its
    /// last page with nothing else.
    pub addr: u64,
    pub size: u64,
    /// The checksum of the content, if that is a list of frames. Values and buffers have none,
    /// since the kernel may write to them until the jump.
    pub checksum: u64,
}

/// The kinds of entry.
pub mod kind {
    pub const UNUSED: u32 = 0;
    /// A value or a buffer.
    pub const BYTES: u32 = 1;
    /// The content is a list of physical addresses. The page at each of them is preserved too.
    pub const FRAMES: u32 = 2;
}

impl Entry {
    pub fn name(&self) -> &[u8] {
        self.name.split(|byte| *byte == 0).next().unwrap_or(&[])
    }

    /// The pages that hold the content. Even an empty content takes one page.
    pub fn pages(&self) -> Range<u64> {
        self.addr..self.addr.saturating_add(whole_pages(self.size.max(1)))
    }
}

// Released kernels hand these structs over, so a change to their layout needs a new `VERSION`.
const _: () = assert!(size_of::<Catalog>() == 4096 && size_of::<Entry>() == 64);
