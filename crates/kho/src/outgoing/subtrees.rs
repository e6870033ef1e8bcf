//! Giving names to preserved data, so that the successor can find it.
//!
//! The radix tree keeps pages alive, but does not say whose they are. So each subsystem also hands
//! over a few bytes that describe its data, its *blob*, and has the root FDT list that under a name.

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use baton_mem::{AllocError, Folio, Order};

use super::Outgoing;
use crate::abi::{Checksum, SEAL_NAME};
use crate::error::Error;
use crate::preserved::Preserved;
use crate::root::{self, Subtree};
use crate::seal::blob_checksum;

/// A blob that is preserved and has a name. Dropping the handle leaves it so.
///
/// Its checksum is taken when it is written, so whatever else changes it shows as damage.
#[derive(Debug)]
pub struct Published {
    name: String,
    pub(crate) blob: Preserved<Folio>,
}

impl Published {
    pub(crate) fn is(&self, subtree: &Subtree) -> bool {
        subtree.name == self.name && subtree.addr == self.blob.get().frame().addr()
    }
}

impl Outgoing {
    /// The subtrees, in the order in which they were added.
    pub fn subtrees(&self) -> &[Subtree] {
        &self.subtrees
    }

    /// Copies `blob` to new memory, preserves that, and gives it a name.
    pub fn publish(&mut self, name: &str, blob: &[u8]) -> Result<Published, Error> {
        let order = Order::holding(blob.len() as u64).filter(|_| !blob.is_empty());
        let mut copy = self.memory.alloc_zeroed(order.ok_or(AllocError::BadSize)?)?;
        copy[..blob.len()].copy_from_slice(blob);
        let mut subtree = Subtree::new(name, copy.frame().addr(), blob.len() as u64);
        subtree.checksum = Some(blob_checksum(blob));
        #[cfg(not(feature = "core-only"))]
        self.tell_listener_in_advance(&subtree);
        let outcome = self.attempt(|outgoing| {
            let blob = outgoing.preserve(copy)?;
            if let Err(error) = outgoing.add_subtrees(&[subtree]) {
                outgoing.unpreserve_free(blob);
                return Err(error);
            }
            Ok(Published { name: name.to_string(), blob })
        });
        #[cfg(not(feature = "core-only"))]
        let outcome = outcome.inspect_err(|_| self.tell_listener(&self.subtrees));
        outcome
    }

    /// Gives a name to a blob that lies in preserved memory already. Its owner may write to it at
    /// any time, so its checksum is taken only by [`Self::seal`].
    pub fn add_subtree(&mut self, name: &str, addr: u64, size: u64) -> Result<(), Error> {
        self.add_subtrees(&[Subtree::new(name, addr, size)])
    }

    pub(super) fn add_subtrees(&mut self, added: &[Subtree]) -> Result<(), Error> {
        let mut subtrees = self.subtrees.clone();
        for subtree in added {
            root::check_name(&subtree.name)?;
            if subtrees.iter().any(|earlier| earlier.name == subtree.name) {
                return Err(Error::DuplicateName(subtree.name.clone()));
            }
            self.check_blob(subtree)?;
            subtrees.push(subtree.clone());
        }
        self.set_subtrees(subtrees)
    }

    /// The successor may overwrite any page that the tree does not list, so a blob has to be there.
    pub(super) fn check_blob(&self, subtree: &Subtree) -> Result<(), Error> {
        let preserved = subtree.span().is_some_and(|span| self.tree.view().covers(span));
        if preserved { Ok(()) } else { Err(Error::BlobNotPreserved(subtree.name.clone())) }
    }

    /// Writes the root FDT anew, so that it lists just these subtrees.
    pub(crate) fn set_subtrees(&mut self, subtrees: Vec<Subtree>) -> Result<(), Error> {
        let bytes = root::render(self.tree.root().addr(), &subtrees)?;
        self.open_seal();
        self.fdt[..self.fdt_size].fill(0);
        self.fdt[..bytes.len()].copy_from_slice(&bytes);
        (self.fdt_size, self.checksums.fdt) = (bytes.len(), Checksum::of(&bytes));
        self.subtrees = subtrees;
        #[cfg(not(feature = "core-only"))]
        self.tell_listener(&self.subtrees);
        Ok(())
    }

    /// Gives a published blob new content, which has to fit in its block. It allocates no page.
    pub fn rewrite(&mut self, published: &mut Published, blob: &[u8]) -> Result<(), Error> {
        if published.blob.owner != self.id {
            return Err(Error::OtherHandover);
        }
        let subtree = self.subtrees.iter_mut().find(|subtree| published.is(subtree));
        let subtree = subtree.ok_or_else(|| Error::NoSubtree(published.name.clone()))?;
        published.blob.get_mut(..blob.len()).ok_or(AllocError::BadSize)?.copy_from_slice(blob);
        subtree.checksum = Some(blob_checksum(blob));
        if core::mem::replace(&mut subtree.size, blob.len() as u64) != blob.len() as u64 {
            return self.set_subtrees(self.subtrees.clone());
        }
        self.open_seal();
        Ok(())
    }

    /// Undoes [`Self::publish`]. It panics if the handle is from another `Outgoing`.
    pub fn withdraw(&mut self, Published { name, blob }: Published) {
        let blob = self.unpreserve(blob);
        #[cfg(not(feature = "core-only"))]
        self.forget_writes_in_place(&blob);
        self.remove_where(&|subtree| subtree.name == name && subtree.addr == blob.frame().addr());
    }

    /// Takes a name out of the root FDT. The blob stays preserved.
    pub fn remove_subtree(&mut self, name: &str) -> Result<(), Error> {
        let is_removed = self.remove_where(&|subtree| subtree.name == name && name != SEAL_NAME);
        if is_removed { Ok(()) } else { Err(Error::NoSubtree(name.to_string())) }
    }

    /// Removes the subtrees that are `unwanted`, and says whether there were any.
    pub(super) fn remove_where(&mut self, unwanted: &dyn Fn(&Subtree) -> bool) -> bool {
        let mut kept = self.subtrees.clone();
        kept.retain(|subtree| !unwanted(subtree));
        // Fewer subtrees always fit in the FDT.
        kept.len() < self.subtrees.len() && self.set_subtrees(kept).is_ok()
    }
}
