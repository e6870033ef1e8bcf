//! Preserving a range of pages by its address, as Linux's `kho_preserve_pages` does.
//!
//! The radix tree records a range as several blocks, and does not know where one range ends and the
//! next begins. So the handover remembers each range, and refuses to unpreserve a part of one.

use alloc::vec::Vec;

use baton_mem::{Pages, Span};

use crate::{ChangeListener, Error, Outgoing, Preserved, Rejected};

/// The fields of an [`Outgoing`] that only this folder uses.
#[derive(Default)]
pub(crate) struct OutgoingExtras {
    ranges: Vec<Preserved<Pages>>,
    pub listener: Option<ChangeListener>,
}

impl Outgoing {
    /// Preserves contiguous pages that have no handle.
    ///
    /// # Safety
    /// 1. The caller owns them.
    /// 2. If it succeeds, they are not freed before [`Self::unpreserve_range`].
    pub unsafe fn preserve_range(&mut self, span: Span) -> Result<(), Error> {
        self.check_span(span)?;
        self.extras.ranges.try_reserve(1)?;
        // SAFETY: the pages are allocated RAM. The handle is never read, written or dropped.
        match self.preserve(unsafe { Pages::from_raw(self.memory(), span) }) {
            Ok(range) => self.extras.ranges.push(range),
            Err(Rejected { error, value }) => {
                value.into_raw();
                return Err(error);
            }
        }
        Ok(())
    }

    /// Undoes [`Self::preserve_range`] of the very same range.
    pub fn unpreserve_range(&mut self, span: Span) -> Result<(), Error> {
        let at = self.extras.ranges.iter().position(|range| range.get().span() == span);
        let range = self.extras.ranges.swap_remove(at.ok_or(Error::PartOfRange(span))?);
        self.unpreserve(range).into_raw();
        Ok(())
    }
}
