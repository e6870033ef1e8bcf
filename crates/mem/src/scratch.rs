//! Scratch: the regions that are sure to hold nothing handed over.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use crate::Span;

/// The scratch regions: low, global, then one per node that has memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scratch(Vec<Span>);

impl Scratch {
    /// Linux needs the address and the size of each region to be a multiple of this.
    pub const ALIGN: u64 = 4 << 20;

    /// The regions that a predecessor chose.
    pub fn inherit(regions: Vec<Span>) -> Self {
        Self(regions)
    }

    /// The regions, in the order in which they are handed over.
    pub fn regions(&self) -> &[Span] {
        &self.0
    }

    /// Whether any page of `span` is scratch.
    #[inline]
    pub fn overlaps(&self, span: Span) -> bool {
        self.0.iter().any(|region| region.overlap(span).is_some())
    }

    /// The size of all regions together.
    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|region| region.bytes()).sum()
    }
}
