//! The named blobs of an outgoing handover, its own and relayed ones.

use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering};

use baton_mem::{AllocError, Folio, Order};

use super::Outgoing;
use crate::abi::{Checksum, SEAL_NAME};
use crate::error::{Error, Rejected};
use crate::incoming::Incoming;
use crate::preserved::Preserved;
use crate::root::{self, Subtree};
use crate::seal;

/// A blob that is preserved and has a name. Dropping the handle leaves it so.
///
/// Its checksum is taken when it is written, so whatever else changes it shows as damage.
#[derive(Debug)]
pub struct Published {
    name: String,
    blob: Preserved<Folio>,
    thawed: Arc<AtomicBool>,
}

impl Published {
    /// The blob's block, which may change until the handover is sealed.
    #[deprecated(note = "a seal cannot tell these writes from damage: use `Outgoing::rewrite`")]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        self.thawed.store(true, Ordering::Relaxed);
        &mut self.blob
    }

    fn is(&self, subtree: &Subtree) -> bool {
        subtree.name == self.name && subtree.addr == self.blob.get().frame().addr()
    }
}

/// Says whether [`Published::bytes_mut`] has been called for the blob at `addr`.
pub(super) struct Thaw {
    addr: u64,
    thawed: Arc<AtomicBool>,
}

impl Outgoing {
    /// The subtrees, in the order in which they were added.
    pub fn subtrees(&self) -> &[Subtree] {
        &self.subtrees
    }

    /// Gives a name to a blob in preserved memory. Its owner may write to it at any time, so its
    /// checksum is taken only by [`Self::seal`].
    pub fn add_subtree(&mut self, name: &str, addr: u64, size: u64) -> Result<(), Error> {
        self.add_subtrees(&[Subtree::new(name, addr, size)])
    }

    fn add_subtrees(&mut self, added: &[Subtree]) -> Result<(), Error> {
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

    /// Takes a name out of the root FDT. The blob stays preserved.
    pub fn remove_subtree(&mut self, name: &str) -> Result<(), Error> {
        if self.remove_where(&|subtree| subtree.name == name && name != SEAL_NAME) {
            Ok(())
        } else {
            Err(Error::NoSubtree(name.to_string()))
        }
    }

    /// Says whether any subtree was removed.
    pub(super) fn remove_where(&mut self, unwanted: &dyn Fn(&Subtree) -> bool) -> bool {
        let kept: Vec<Subtree> =
            self.subtrees.iter().filter(|subtree| !unwanted(subtree)).cloned().collect();
        // Fewer subtrees always fit.
        kept.len() < self.subtrees.len() && self.set_subtrees(kept).is_ok()
    }

    fn set_subtrees(&mut self, subtrees: Vec<Subtree>) -> Result<(), Error> {
        let bytes = root::render(self.tree.root().addr(), &subtrees)?;
        self.open_seal();
        self.fdt[..self.fdt_size].fill(0);
        self.fdt[..bytes.len()].copy_from_slice(&bytes);
        (self.fdt_size, self.sums.fdt) = (bytes.len(), Checksum::of(&bytes));
        self.subtrees = subtrees;
        self.announce(&self.subtrees);
        Ok(())
    }

    fn announce(&self, subtrees: &[Subtree]) {
        self.audience.tell(Some(self.tree.root()), subtrees);
    }

    pub(super) fn check_blob(&self, subtree: &Subtree) -> Result<(), Error> {
        let preserved = subtree.span().is_some_and(|span| self.tree.view().covers(span));
        if preserved { Ok(()) } else { Err(Error::BlobNotPreserved(subtree.name.clone())) }
    }

    /// Copies `blob` to preserved memory and gives it a name.
    pub fn publish(&mut self, name: &str, blob: &[u8]) -> Result<Published, Error> {
        let order = Order::holding(blob.len() as u64).filter(|_| !blob.is_empty());
        let mut copy = self.memory.alloc_zeroed(order.ok_or(AllocError::BadSize)?)?;
        copy[..blob.len()].copy_from_slice(blob);
        let addr = copy.frame().addr();
        let added = [Subtree {
            checksum: Some(seal::sum_of_blob(blob)),
            ..Subtree::new(name, addr, blob.len() as u64)
        }];
        // The name comes before the block, so that the tree never has a block that has no name.
        self.announce(&[&self.subtrees, &added[..]].concat());
        let copy = self.attempt(|outgoing| {
            let copy = outgoing.preserve(copy)?;
            match outgoing.add_subtrees(&added) {
                Ok(()) => Ok(copy),
                Err(error) => {
                    outgoing.unpreserve_free(copy);
                    Err(error)
                }
            }
        });
        if copy.is_err() {
            self.announce(&self.subtrees);
        }
        let blob = copy?;
        let thawed = Arc::new(AtomicBool::new(false));
        self.thaws.push(Thaw { addr, thawed: thawed.clone() });
        Ok(Published { name: name.to_string(), blob, thawed })
    }

    /// Gives a published blob new content, which has to fit in its block. It allocates no page.
    pub fn rewrite(&mut self, published: &mut Published, blob: &[u8]) -> Result<(), Error> {
        if published.blob.owner != self.id {
            return Err(Error::OtherHandover);
        }
        let subtree = self.subtrees.iter_mut().find(|subtree| published.is(subtree));
        let subtree = subtree.ok_or_else(|| Error::NoSubtree(published.name.clone()))?;
        published.blob.get_mut(..blob.len()).ok_or(AllocError::BadSize)?.copy_from_slice(blob);
        subtree.checksum = Some(seal::sum_of_blob(blob));
        if core::mem::replace(&mut subtree.size, blob.len() as u64) != blob.len() as u64 {
            return self.set_subtrees(self.subtrees.clone());
        }
        self.open_seal();
        Ok(())
    }

    /// Undoes [`Self::publish`]. It panics if the handle is from another `Outgoing`.
    pub fn withdraw(&mut self, published: Published) {
        let Published { name, blob, thawed } = published;
        let blob = self.unpreserve(blob);
        self.remove_where(&|subtree| subtree.name == name && subtree.addr == blob.frame().addr());
        self.thaws.retain(|thaw| !Arc::ptr_eq(&thaw.thawed, &thawed));
    }

    /// The checksum that the blob of `subtree` has to have, unless its owner may have changed it.
    pub(super) fn known_sum(&self, subtree: &Subtree) -> Option<u64> {
        let is_thawed =
            |thaw: &Thaw| thaw.addr == subtree.addr && thaw.thawed.load(Ordering::Relaxed);
        subtree.checksum.filter(|_| !self.thaws.iter().any(is_thawed))
    }

    /// A copy of the start of a blob: at most `limit` bytes.
    pub fn copy_blob(&self, name: &str, limit: u64) -> Result<Vec<u8>, Error> {
        let subtree = self.subtrees.iter().find(|subtree| subtree.name == name);
        let subtree = subtree.ok_or_else(|| Error::NoSubtree(name.to_string()))?;
        self.check_blob(subtree)?;
        let mut copy = vec![0; subtree.size.min(limit) as usize];
        self.memory
            .snapshot(subtree.addr, &mut copy)
            .ok_or(Error::BlobNotPreserved(name.into()))?;
        Ok(copy)
    }

    /// Passes on every block and subtree of `incoming` that nobody has claimed, untouched.
    #[expect(clippy::result_large_err, reason = "success is as large")]
    pub fn relay(&mut self, incoming: Incoming) -> Result<Preserved<Incoming>, Rejected<Incoming>> {
        self.attempt(|outgoing| {
            let relayed = outgoing.preserve(incoming)?;
            let mut subtrees: Vec<Subtree> = relayed.get().relayable().cloned().collect();
            // One from Linux has no checksum yet, and nobody may write to it from now on.
            for subtree in subtrees.iter_mut().filter(|subtree| subtree.checksum.is_none()) {
                subtree.checksum = Some(outgoing.present_sum(subtree));
            }
            match outgoing.add_subtrees(&subtrees) {
                Ok(()) => Ok(relayed),
                Err(error) => Err(Rejected { error, value: outgoing.unpreserve(relayed) }),
            }
        })
    }

    /// Undoes [`Self::relay`]. It panics if the handle is from another `Outgoing`.
    pub fn unrelay(&mut self, relayed: Preserved<Incoming>) -> Incoming {
        self.assert_owns(&relayed);
        self.remove_where(&|listed| {
            relayed
                .get()
                .relayable()
                .any(|other| (&other.name, other.addr) == (&listed.name, listed.addr))
        });
        self.unpreserve(relayed)
    }
}
