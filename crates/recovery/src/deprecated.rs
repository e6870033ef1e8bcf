//! Old names and calls that released programs may still use.
#![allow(deprecated, missing_docs)]

use alloc::vec::Vec;

use baton_kho::salvage::{HandoverNotes, Original};
use baton_kho::{Arrival, Handover, Incoming, Validated, Violation};
use baton_mem::{Memory, PageAllocator, PhysMemory, Ram, SpanSet};
use baton_store::{Journal, Store};

// An alias that warns would not let its variants be imported.
#[doc(hidden)]
#[deprecated = "use `LedgerState`"]
pub use crate::ledger::LedgerState as Legacy;
use crate::salvage::Salvage;

#[doc(hidden)]
#[deprecated = "use `SharedLedger`"]
pub type Notary = crate::SharedLedger;

#[doc(hidden)]
#[deprecated = "use `Salvage`"]
pub struct Wreck(Salvage, Validated);

#[doc(hidden)]
#[deprecated = "use `Salvage::take_store`"]
pub struct Salvaged {
    pub incoming: Incoming,
    pub loan: Original,
    pub store: Store,
    pub own_blobs: Vec<u64>,
}

impl Wreck {
    pub fn validate(
        memory: &dyn PhysMemory,
        ram: &Ram,
        allocator: &mut PageAllocator<'_>,
        handover: Handover,
        sides: [HandoverNotes; 2],
        journal: &Journal,
        of_files: &[&str],
    ) -> Result<Self, Violation> {
        let outcome =
            Arrival::after_crash(handover, sides[0].tree).validate(memory, ram, allocator);
        let mut validated = outcome.map_err(|refusal| refusal.violation)?;
        let salvage =
            Salvage::check(memory, ram, allocator, &mut validated, sides, journal, of_files);
        Ok(Self(salvage?, validated))
    }

    pub fn footprint_of_files(
        memory: &dyn PhysMemory,
        within: &SpanSet,
        journal: &Journal,
    ) -> Option<SpanSet> {
        Salvage::footprint_of_files(memory, within, journal)
    }

    /// # Safety
    /// 1. The terms of [`Salvage::take_store`] hold.
    pub unsafe fn salvage(
        mut self,
        memory: &'static Memory,
        journal: &mut Journal,
    ) -> Result<Salvaged, Violation> {
        // SAFETY: the caller's promises are passed on.
        unsafe {
            let (store, loan) = self.0.take_store(memory, &mut self.1, journal)?;
            let incoming = Incoming::new(memory, self.1);
            Ok(Salvaged { incoming, loan, store, own_blobs: self.0.own_blobs })
        }
    }
}
