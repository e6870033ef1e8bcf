//! Changing a subtree that is relayed.
//!
//! Baton adds its files to the memfds that Linux has handed over, and passes both on under one name.
//! For that it needs a blob of its own in place of the one that came in, and has to edit a page that
//! the old blob leads to.

use baton_mem::{BlockSet, Frame, PAGE_SIZE, PhysMemory};

use crate::error::Error;
use crate::incoming::Incoming;

impl Incoming {
    /// Keeps the subtree `name` and the first block of its blob out of every relay, until the next
    /// call. The kernel can then give that name to a blob of its own that leads to the same data.
    pub fn withhold(&mut self, name: Option<&str>) {
        let frame = name.and_then(|name| Frame::at(self.retrieve_subtree(name).ok()?.addr));
        let block = frame.and_then(|frame| self.block_at(frame).ok());
        self.withheld = block.map_or(BlockSet::EMPTY, BlockSet::from);
    }

    /// An unclaimed page, to change. A change to a blob shows as damage in the next kernel.
    pub fn page_mut(&mut self, frame: Frame) -> Result<&mut [u8], Error> {
        self.bytes(frame.addr(), PAGE_SIZE).ok_or(Error::NotPreserved(frame))?;
        let page = self.memory().ptr(frame.addr());
        // SAFETY: the page is in the tree, so `self` is its only owner, and is borrowed exclusively.
        Ok(unsafe { core::slice::from_raw_parts_mut(page, PAGE_SIZE as usize) })
    }
}
