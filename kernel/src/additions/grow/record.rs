//! Remembering how many regions scratch had before it grew, so that a later kernel can shrink it.
//!
//! The scratch array does not tell the added regions from the others. The record is a subtree that
//! exists only while scratch is larger than the cold boot has made it.

use core::cell::Cell;

use anyhow::Result;
use baton_kho::{Kept, State};
use baton_update::{Handovers, Hop, Participant};
use zerocopy::{FromBytes, Immutable, IntoBytes};

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Record {
    regions_before: u32,
}

impl State for Record {
    const NAME: &str = "baton-scratch";
    const VERSION: u32 = 1;
}

/// The participant that keeps the record.
#[derive(Default)]
pub struct Growth {
    record: Option<Kept<Record>>,
    /// Whether the record is only for the successor that is loaded, while this kernel's own scratch
    /// has not grown.
    is_for_successor: bool,
    /// What a new record is to say. A load that grows scratch sets this when it is planned.
    pub to_record: Cell<usize>,
}

impl Growth {
    /// How many regions scratch had before it grew, if there is a record.
    pub fn regions_before(&self) -> Option<usize> {
        // A kernel cannot do without scratch, whatever a predecessor says.
        Some((self.record.as_ref()?.get().regions_before as usize).max(1))
    }

    fn withdraw(&mut self, handovers: &mut Handovers) {
        if let Some((record, outgoing)) = self.record.take().zip(handovers.outgoing_mut()) {
            record.withdraw(outgoing);
        }
        self.is_for_successor = false;
    }
}

impl Participant for Growth {
    fn restore(&mut self, handovers: &mut Handovers) {
        self.record = handovers.restore(Record::NAME, |incoming| {
            // No data depends on the record, so one that is refused is not worth relaying.
            Ok(Kept::restore(incoming).inspect_err(|_| incoming.forget_subtree(Record::NAME))?)
        });
    }

    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        let regions = handovers.memory().scratch().regions().len();
        if !self.is_for_successor && self.regions_before() >= Some(regions) {
            self.withdraw(handovers);
        }
        let Some(record) = &mut self.record else { return Ok(()) };
        Ok(record.preserve(handovers.make_outgoing()?)?)
    }

    fn preserve(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        let is_new = self.record.is_none() && !handovers.has_unclaimed(Record::NAME);
        if is_new && hop.scratch.is_some() && !hop.image.is_linux() {
            let regions_before = self.to_record.get() as u32;
            (self.record, self.is_for_successor) =
                (Some(Kept::new(Record { regions_before })), true);
        }
        self.preserve_always(handovers)
    }

    fn unpreserve(&mut self, handovers: &mut Handovers, _: Option<&Hop>) {
        if self.is_for_successor {
            self.withdraw(handovers);
        }
    }

    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        // Linux does not know the subtree, and would never free its page.
        if hop.image.is_linux() {
            self.withdraw(handovers);
        }
        Ok(())
    }
}
