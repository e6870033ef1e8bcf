//! Scratch: memory that is sure to hold nothing that is handed over.
//!
//! # Why scratch exists
//!
//! Preserved pages stay where they are during a kexec, and they may be anywhere in RAM. That gives
//! the next kernel two problems. Its image and its initrd have to be put somewhere, each in one
//! large piece, and scattered preserved pages may leave no gap of that size. And it needs memory,
//! for page tables and for its page allocator's bitmaps, before it has read which pages are
//! preserved. Any page that it picked blindly might hold somebody's data.
//!
//! So the first kernel, at a cold boot, sets a few large regions aside and never preserves a page
//! in them. These regions are *scratch*. The next kernel is loaded into scratch, is told where the
//! regions are, and writes nowhere else until it knows what is preserved. It then keeps the same
//! regions as its own scratch, so the chain of kernels can go on without end.
//!
//! From the second kernel on, the running kernel therefore lies in scratch itself. Its successor is
//! loaded beside it. If there is no room for both, the successor waits elsewhere, and the jump copies it
//! over the running kernel, which is no longer needed by then.
//!
//! # Why there are three kinds of region
//!
//! Some of what a kernel allocates early cannot lie just anywhere.
//!
//! - The *low* region lies below 4 GiB, for whatever has to be reached with a 32-bit address, such
//!   as the buffers of older devices. Baton sizes this region to hold kernel images and initrds.
//! - The *global* region may lie anywhere. It serves early allocations that have no such limit, so
//!   that they do not use up low memory.
//! - Each NUMA node that has memory gets a region of its own. A *node* is a group of CPUs together
//!   with the RAM that they reach fastest, and Linux keeps the data about a node's pages on that
//!   node.
//!
//! Baton itself could do with one region. It keeps all three kinds because the next kernel may be
//! Linux.
//!
//! # How scratch is lent
//!
//! Scratch has to have room when the next kernel is loaded, but it need not be wasted until then.
//! The page allocator lends it to *movable* data: data whose owner can copy it to other pages when
//! asked to, as Baton can with the content of its files. Linux's contiguous memory allocator (CMA)
//! lends out its reserved regions in the same way.
//!
//! Every allocation says whether it is movable. A movable one is served from scratch first, and any
//! other never is. Movable data is copied out of scratch before it is preserved, or when the next
//! kernel needs its place. An attempt to preserve a page that lies in scratch fails.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use crate::{Span, SpanSet};

/// The list of scratch regions, normally in the order low, global, and then one for each node that
/// has memory. The list is empty if KHO is off.
///
/// A cold boot chooses the regions with [`Scratch::plan`], and each later kernel takes them over
/// with [`Scratch::inherit`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scratch(Vec<Span>);

impl Scratch {
    /// Linux needs the address and the size of each region to be a multiple of this many bytes.
    pub const ALIGN: u64 = 4 << 20;

    /// Takes over regions that have already been chosen, usually by the previous kernel.
    pub fn inherit(regions: Vec<Span>) -> Self {
        Self(regions)
    }

    /// The regions, in the order in which they are handed over.
    pub fn regions(&self) -> &[Span] {
        &self.0
    }

    /// The pages of all regions.
    pub fn spans(&self) -> SpanSet {
        self.0.iter().copied().collect()
    }

    /// Whether any page of `span` lies in scratch.
    #[inline]
    pub fn overlaps(&self, span: Span) -> bool {
        self.0.iter().any(|region| region.overlap(span).is_some())
    }

    /// The size of all regions together, in bytes.
    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|region| region.bytes()).sum()
    }
}
