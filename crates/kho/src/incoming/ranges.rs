//! Restoring many blocks at once, all of them or none.
//!
//! A range of pages or a vmalloc area is preserved as several blocks, and the last of them may turn
//! out to be missing. The claims before it are then undone, so that a failure changes nothing.

use alloc::vec::Vec;

use baton_mem::{AllocError, BlockSet, Pages, Span};

use super::Incoming;
use crate::claims::Claims;
use crate::error::Error;

impl Incoming {
    /// Takes back a range of pages, which can then be freed one by one.
    pub fn restore_pages(&mut self, span: Span) -> Result<Pages, Error> {
        if span.is_empty() {
            return Err(AllocError::BadSize.into());
        }
        let outcome = self.transaction(|claims| {
            claims.claim_span(span)?.map_or(Ok(()), |frame| Err(Error::NotPreserved(frame)))
        });
        match outcome {
            // SAFETY: every page was in the tree, so it is allocated and has no other owner.
            Ok(()) => Ok(unsafe { Pages::from_raw(self.memory, span) }),
            Err(Error::NotPreserved(frame)) if self.is_unclaimed(frame.span()) => {
                Err(Error::PartOfBlock(frame))
            }
            Err(error) => Err(error),
        }
    }

    /// Runs `restore`. If that fails, all that it has claimed is unclaimed again.
    pub(crate) fn transaction<T>(
        &mut self,
        restore: impl FnOnce(&mut dyn Claims) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut log = ClaimLog { incoming: self, claimed: Vec::new() };
        restore(&mut log).inspect(|_| log.claimed.clear())
    }

    /// Runs `check`, and then undoes its claims. Unlike a `DryRun` this takes no pages.
    pub(crate) fn try_claims<T>(&mut self, check: impl FnOnce(&mut dyn Claims) -> T) -> T {
        check(&mut ClaimLog { incoming: self, claimed: Vec::new() })
    }

    /// Undoes a [`Claims::claim`].
    ///
    /// # Safety
    /// 1. The caller claimed `set` from this handover, since the last [`Self::trim`].
    /// 2. It has not freed any of it, and keeps no handle or reference to it.
    pub unsafe fn unclaim(&mut self, set: BlockSet) {
        if let Some(tree) = self.tree.as_mut().filter(|_| !set.is_empty()) {
            tree.add(set).expect("claiming leaves the nodes in place");
        }
    }
}

/// Passes claims on, and undoes them when it is dropped.
struct ClaimLog<'a> {
    incoming: &'a mut Incoming,
    claimed: Vec<BlockSet>,
}

impl Claims for ClaimLog<'_> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        self.claimed.try_reserve(1)?;
        let is_claimed = self.incoming.claim(set)?;
        self.claimed.extend(is_claimed.then_some(set));
        Ok(is_claimed)
    }
}

impl Drop for ClaimLog<'_> {
    fn drop(&mut self) {
        for set in &self.claimed {
            // SAFETY: the log has claimed these, and whoever asked for them has given them up.
            unsafe { self.incoming.unclaim(*set) };
        }
    }
}
