//! Sealing an outgoing handover, any number of times, without blessing damage.
//!
//! A checksum of whatever lies in memory would vouch for a bit that has flipped since the last
//! seal. So each is taken from what was *written*: that of the FDT when it is rendered, and that
//! of a blob when it is published. The tree's has to come from a walk, so the walk is compared
//! with a tally of the blocks that were added and removed.

use baton_mem::{BlockSet, Folio};
use zerocopy::FromBytes;

use super::{Outgoing, Raw};
use crate::abi::{Checksum, SEAL_NAME, SEAL_OPEN, SEALED_BLOB_BYTES, Seal};
use crate::error::{Error, Violation};
use crate::radix::{self, Step};
use crate::root::Subtree;
use crate::seal;
use crate::setup_data::scratch_array;

/// What the seal is written from. The seal's own page is never read.
#[derive(Default)]
pub(super) struct Sums {
    pub fdt: u64,
    pub tally: Tally,
    /// The tree's checksum, until the tree changes.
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

    /// The weight is odd, so no change to one word leaves the sum as it was.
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
        let tree = self.sums.tree.map_or_else(|| self.walk_tree(), Ok)?;
        self.sums.tree = Some(tree);
        self.write_open_seal();
        for (index, subtree) in self.subtrees.iter().enumerate() {
            let sum = self.known_sum(subtree).unwrap_or_else(|| self.present_sum(subtree));
            seal_in(&mut self.seal).blobs[index] = sum.into();
        }
        let seal = seal_in(&mut self.seal);
        (seal.fdt, seal.tree) = (self.sums.fdt.into(), tree.into());
        seal.close();
        self.sums.closed = true;
        Ok(())
    }

    /// Takes the seal out for good, for a successor that would only keep its page out of use.
    pub fn strip_seal(&mut self) {
        if self.remove_where(&|subtree| subtree.name == SEAL_NAME) {
            self.erase(&Raw::Set(self.memory, self.seal.block().into()), 1);
        }
    }

    /// Whether nothing has changed since [`Self::seal`].
    pub fn is_sealed(&self) -> bool {
        self.sums.closed
    }

    fn walk_tree(&self) -> Result<u64, Error> {
        let (mut sum, mut tally) = (Checksum::default(), Tally::default());
        self.tree.for_each_step(|step| {
            seal::add_step(&mut sum, step);
            if let Step::Word { word_key, mask } = step {
                tally.add_word(word_key, mask);
            }
        });
        if tally != self.sums.tally {
            return Err(Violation::Checksum("the radix tree").into());
        }
        for subtree in self.subtrees.iter() {
            self.check_blob(subtree)?;
        }
        Ok(sum.get())
    }

    pub(super) fn present_sum(&self, subtree: &Subtree) -> u64 {
        if subtree.name == SEAL_NAME {
            return 0;
        }
        let mut buffer = [0; SEALED_BLOB_BYTES as usize];
        let copy = &mut buffer[..subtree.size.min(SEALED_BLOB_BYTES) as usize];
        self.memory.snapshot(subtree.addr, copy).map_or(0, |()| seal::sum_of_blob(copy))
    }

    pub(super) fn write_open_seal(&mut self) {
        seal_in(&mut self.seal).open(scratch_array(&self.scratch));
    }

    pub(super) fn open_seal(&mut self) {
        if core::mem::take(&mut self.sums.closed) {
            seal_in(&mut self.seal).state = SEAL_OPEN.into();
        }
    }

    pub(super) fn note_tree_change(&mut self) {
        self.sums.tree = None;
        self.open_seal();
    }
}

fn seal_in(page: &mut Folio) -> &mut Seal {
    Seal::mut_from_prefix(page).expect("a seal fits in a page").0
}
