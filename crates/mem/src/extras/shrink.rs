//! Turning scratch regions back into ordinary memory.
//!
//! Regions that were added to scratch for one large kernel would otherwise be inherited by every
//! later kernel, and could never again hold anything that is preserved.
#![forbid(unsafe_code)]

use crate::{Memory, Scratch};

impl Memory {
    /// Keeps only the first `count` scratch regions, and returns whether any were dropped. Data in
    /// the dropped regions stays where it is. Scratch can be shrunk only once in a kernel's life.
    pub fn shrink_scratch(&self, count: usize) -> bool {
        let regions = self.scratch().regions();
        if count >= regions.len() || self.shrunk_scratch.is_completed() {
            return false;
        }
        let kept = self.shrunk_scratch.call_once(|| Scratch::inherit(regions[..count].to_vec()));
        for zone in &mut self.allocator().zones {
            zone.is_scratch = kept.overlaps(zone.buddy.span());
        }
        true
    }
}
