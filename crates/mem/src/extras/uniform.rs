//! RAM without NUMA nodes.
//!
//! A boot loader, or a tool that reads a memory dump, knows which pages are RAM but has no use for
//! their nodes.

use crate::{Ram, SpanSet};

impl Ram {
    /// The RAM of a machine that has only one node, which gets the number 0.
    pub fn uniform(all: SpanSet) -> Self {
        Self::new(all, &[])
    }
}
