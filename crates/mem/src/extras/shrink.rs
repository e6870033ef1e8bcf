//! Making scratch that has grown ordinary memory again. A reader who is here for KHO alone can skip
//! this.
#![forbid(unsafe_code)]

use crate::{Memory, Scratch};

impl Memory {
    /// Keeps only the first `count` scratch regions, and says whether that has dropped any. What
    /// lies in the others stays where it is. It works once.
    pub fn shrink_scratch(&self, count: usize) -> bool {
        let regions = self.scratch().regions();
        if count >= regions.len() || self.shrunk_scratch.is_completed() {
            return false;
        }
        let kept = self.shrunk_scratch.call_once(|| Scratch::inherit(regions[..count].to_vec()));
        self.allocator().narrow_scratch(kept);
        true
    }
}
