//! Writing the seal: the checksums by which a successor notices damage to a handover.
//!
//! A handover may wait in memory for a long time, and is sealed again after each change. A checksum of
//! whatever then lies in memory would vouch for a bit that has flipped meanwhile. So each checksum is
//! taken from what was *written*: that of the FDT when it is rendered, and that of a blob when it is
//! published. The tree's checksum has to come from a walk, so the walk is compared with a tally of the
//! blocks that were added and removed.

use baton_mem::{BlockSet, Folio, Scratch};
use zerocopy::FromBytes;

use super::Outgoing;
use crate::abi::{Checksum, SEAL_NAME, SEAL_OPEN, SEALED_BLOB_BYTES, Seal};
use crate::error::{Error, Violation};
use crate::radix::{self, Step};
use crate::root::Subtree;
use crate::seal;
use crate::setup_data::scratch_array;

/// What the seal is written from. The seal's own page is never read.
#[derive(Default)]
pub(super) struct Checksums {
    pub fdt: u64,
    pub tally: Tally,
    /// The tree's checksum from the last walk. It is `None` if the tree has changed since.
    tree: Option<u64>,
    closed: bool,
}

/// A sum over blocks that does not depend on their order, or on how they are grouped into sets.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Tally(u64);

impl Tally {
    pub fn add(&mut self, set: BlockSet) {
        self.add_word(radix::word_key(set), set.mask());
    }

    pub fn subtract(&mut self, set: BlockSet) {
        self.add_word(radix::word_key(set), set.mask().wrapping_neg());
    }

    /// Adds `mask` times a weight that depends on the word's place. The weight is odd, so no change
    /// to one word leaves the sum as it was.
    fn add_word(&mut self, word_key: u64, mask: u64) {
        let mut weight = Checksum::default();
        weight.add(word_key);
        self.0 = self.0.wrapping_add(mask.wrapping_mul(weight.get() | 1));
    }
}

impl Outgoing {
    /// Writes the checksums. Call it last before the jump. It walks the tree only if that has
    /// changed since the last call, and fails if it then finds damage there. Damage to the FDT or
    /// to a published blob is left for the successor to find.
    pub fn seal(&mut self) -> Result<(), Error> {
        let tree = self.checksums.tree.map_or_else(|| self.walk_tree(), Ok)?;
        self.checksums.tree = Some(tree);
        self.write_open_seal();
        for (index, subtree) in self.subtrees.iter().enumerate() {
            let known = subtree.checksum;
            #[cfg(not(feature = "core-only"))]
            let known = known.filter(|_| !self.is_written_in_place(subtree));
            let sum = known.unwrap_or_else(|| self.checksum_in_memory(subtree));
            seal_in(&mut self.seal).blobs[index] = sum.into();
        }
        let seal = seal_in(&mut self.seal);
        (seal.fdt, seal.tree) = (self.checksums.fdt.into(), tree.into());
        seal.close();
        self.checksums.closed = true;
        Ok(())
    }

    /// Takes the seal out for good, for a successor that would only keep its page out of use.
    pub fn strip_seal(&mut self) {
        if self.remove_where(&|subtree| subtree.name == SEAL_NAME) {
            self.erase_set(self.seal.block().into());
        }
    }

    /// Gives the successor other scratch regions than this kernel has. The caller owns the memory
    /// that this adds, and preserves none of it.
    pub fn set_scratch(&mut self, scratch: &Scratch) {
        if self.scratch != *scratch {
            self.scratch = scratch.clone();
            self.open_seal();
            self.write_open_seal();
        }
    }

    /// Whether nothing has changed since [`Self::seal`].
    pub fn is_sealed(&self) -> bool {
        self.checksums.closed
    }

    /// Returns the tree's checksum, after checking the tree against the tally.
    fn walk_tree(&self) -> Result<u64, Error> {
        let (mut sum, mut tally) = (Checksum::default(), Tally::default());
        self.tree.for_each_step(|step| {
            seal::add_step(&mut sum, step);
            if let Step::Word { word_key, mask } = step {
                tally.add_word(word_key, mask);
            }
        });
        if tally != self.checksums.tally {
            return Err(Violation::Checksum("the radix tree").into());
        }
        for subtree in self.subtrees.iter() {
            self.check_blob(subtree)?;
        }
        Ok(sum.get())
    }

    /// The checksum of a blob as it lies in memory now. The seal has none of itself.
    pub(super) fn checksum_in_memory(&self, subtree: &Subtree) -> u64 {
        if subtree.name == SEAL_NAME {
            return 0;
        }
        let mut buffer = [0; SEALED_BLOB_BYTES as usize];
        let copy = &mut buffer[..subtree.size.min(SEALED_BLOB_BYTES) as usize];
        self.memory.snapshot(subtree.addr, copy).map_or(0, |()| seal::blob_checksum(copy))
    }

    pub(super) fn write_open_seal(&mut self) {
        seal_in(&mut self.seal).open(scratch_array(&self.scratch));
    }

    /// Marks the checksums as outdated, which has to be done before any change.
    pub(super) fn open_seal(&mut self) {
        if core::mem::take(&mut self.checksums.closed) {
            seal_in(&mut self.seal).state = SEAL_OPEN.into();
        }
    }

    pub(super) fn note_tree_change(&mut self) {
        self.checksums.tree = None;
        self.open_seal();
    }
}

fn seal_in(page: &mut Folio) -> &mut Seal {
    Seal::mut_from_prefix(page).expect("a seal fits in a page").0
}
