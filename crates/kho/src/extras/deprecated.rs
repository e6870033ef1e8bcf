//! Old names and calls that released programs may still use.
#![allow(deprecated, missing_docs)]

use alloc::vec::Vec;

use baton_mem::{Folio, Frame, Memory, PageAllocator, PhysMemory, Ram};
use spin::mutex::SpinMutex;

use crate::salvage::{HandoverNotes, Original};
use crate::{
    Arrival, ChangeListener, Handover, Incoming, Outgoing, OutgoingId, Published, Subtree,
    Validated, Violation,
};

#[doc(hidden)]
#[deprecated = "use `DryRun`"]
pub type Rehearsal<'a> = crate::DryRun<'a>;

#[doc(hidden)]
#[deprecated = "use `ChangeListener`"]
pub type Witness = ChangeListener;

pub(super) mod salvage {
    #[doc(hidden)]
    #[deprecated = "use `HandoverNotes`"]
    pub type Remains = crate::salvage::HandoverNotes;

    #[doc(hidden)]
    #[deprecated = "use `Original`"]
    pub type Loan = crate::salvage::Original;
}

/// The address of each blob for which [`Published::bytes_mut`] has been called, with its handover.
static WRITTEN_IN_PLACE: SpinMutex<Vec<(OutgoingId, u64)>> = SpinMutex::new(Vec::new());

impl Published {
    #[doc(hidden)]
    #[deprecated = "a seal cannot tell these writes from damage: use `Outgoing::rewrite`"]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        let blob = (self.blob.owner, self.blob.get().frame().addr());
        let mut blobs = WRITTEN_IN_PLACE.lock();
        if !blobs.contains(&blob) {
            blobs.push(blob);
        }
        &mut self.blob
    }
}

impl Outgoing {
    pub(crate) fn is_written_in_place(&self, subtree: &Subtree) -> bool {
        WRITTEN_IN_PLACE.lock().contains(&(self.id(), subtree.addr))
    }

    pub(crate) fn forget_writes_in_place(&self, blob: &Folio) {
        WRITTEN_IN_PLACE.lock().retain(|other| *other != (self.id(), blob.frame().addr()));
    }

    #[doc(hidden)]
    #[deprecated = "use `set_listener`"]
    pub fn set_witness(&mut self, witness: Witness) {
        self.set_listener(witness);
    }
}

impl Incoming {
    #[doc(hidden)]
    #[deprecated = "use `set_listener`"]
    pub fn set_witness(&mut self, witness: Witness) -> Option<Frame> {
        self.set_listener(witness)
    }

    /// # Safety
    /// 1. The terms of [`Self::new`] hold.
    #[doc(hidden)]
    #[deprecated = "use `Validated::keep_original`, and then `Incoming::new`"]
    #[expect(clippy::result_large_err, reason = "success is as large")]
    pub unsafe fn borrow(
        memory: &'static Memory,
        mut validated: Validated,
    ) -> Result<(Self, Original), Validated> {
        // SAFETY: the caller's promises are passed on.
        unsafe {
            let Ok(original) = validated.keep_original(memory) else { return Err(validated) };
            Ok((Self::new(memory, validated), original))
        }
    }
}

impl Validated {
    #[doc(hidden)]
    #[deprecated = "use `Arrival::after_crash`, `Arrival::validate` and `Validated::add_notes`"]
    pub fn salvage(
        memory: &dyn PhysMemory,
        ram: &Ram,
        allocator: &mut PageAllocator<'_>,
        handover: Handover,
        outgoing: HandoverNotes,
        incoming: HandoverNotes,
    ) -> Result<Self, Violation> {
        let outcome =
            Arrival::after_crash(handover, outgoing.tree).validate(memory, ram, allocator);
        let mut validated = outcome.map_err(|refusal| refusal.violation)?;
        validated.add_notes(memory, ram, allocator, &outgoing, &incoming)?;
        Ok(validated)
    }
}
