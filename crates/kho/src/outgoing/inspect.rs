//! Looking at an outgoing handover from outside: as a user, a loader, or a tool that searches RAM.

use alloc::vec;
use alloc::vec::Vec;

use baton_mem::Memory;

use super::Outgoing;
use crate::devicetree::DeviceTree;
use crate::error::Error;
use crate::root;
use crate::setup_data::Handover;

/// What an `Outgoing` leaves in place of the start of its root FDT when it is dropped.
const DROPPED: [u8; 8] = *b"dropped!";

impl Outgoing {
    /// The root FDT as it should stand. It is not read from its page, which may have been damaged.
    pub fn fdt(&self) -> DeviceTree {
        let bytes = root::render(self.tree.root().addr(), &self.subtrees);
        DeviceTree(bytes.expect("it has been rendered before"))
    }

    /// A copy of the start of a blob: at most `limit` bytes.
    pub fn copy_blob(&self, name: &str, limit: u64) -> Result<Vec<u8>, Error> {
        let subtree = self.subtrees.iter().find(|subtree| subtree.name == name);
        let subtree = subtree.ok_or_else(|| Error::NoSubtree(name.into()))?;
        self.check_blob(subtree)?;
        let mut copy = vec![0; subtree.size.min(limit) as usize];
        let copied = self.memory.snapshot(subtree.addr, &mut copy);
        copied.map(|()| copy).ok_or_else(|| Error::BlobNotPreserved(name.into()))
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        // Otherwise a loader, or a tool that searches RAM, would find a handover that is over.
        self.fdt[..DROPPED.len()].copy_from_slice(&DROPPED);
    }
}

impl Handover {
    /// Whether it is from an `Outgoing` that has been dropped. That shows until the page of its
    /// root FDT is used again.
    pub fn is_dropped(&self, memory: &Memory) -> bool {
        let mut start = [0; DROPPED.len()];
        memory.snapshot(self.fdt_addr, &mut start).is_some() && start == DROPPED
    }
}
