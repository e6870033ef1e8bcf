//! Keeping one subtree out of a relay, so that a kernel can add to what it relays. Linux's memfds
//! need that, and a reader who is here for KHO alone can skip it.

use baton_mem::{BlockSet, Frame};

use crate::incoming::Incoming;
use crate::root::Subtree;

impl Incoming {
    /// Keeps the subtree `name` and the first block of its blob out of every relay, until the next
    /// call. The kernel can then give that name to a blob of its own that leads to the same data.
    pub fn withhold(&mut self, name: Option<&str>) {
        let frame = name.and_then(|name| Frame::at(self.retrieve_subtree(name).ok()?.addr));
        self.withheld = frame.and_then(|frame| self.block_at(frame).ok());
    }

    pub(crate) fn without_withheld(&self, set: BlockSet) -> BlockSet {
        let withheld = self.withheld.map_or(BlockSet::EMPTY, BlockSet::from);
        let has_it = (set.order(), set.window()) == (withheld.order(), withheld.window());
        if has_it { set.and(!withheld.mask()) } else { set }
    }

    pub(crate) fn is_withheld(&self, subtree: &Subtree) -> bool {
        let (Some(blob), Some(block)) = (subtree.span(), self.withheld) else { return false };
        blob.overlap(block.span()).is_some()
    }
}
