//! The programs and their driver as one participant.
//!
//! A device reads and writes the pages of the program that drives it. So when a hop or a
//! `kho discard` ends both, the device has to stop before those pages are freed, or it would write
//! to memory that has a new owner. [`Userspace`] calls the driver before the programs, so that this
//! does not depend on the order in which a kernel lists its participants.
#![forbid(unsafe_code)]

use alloc::boxed::Box;
use alloc::vec::Vec;

use anyhow::Result;
use baton_mem::AllocError;
use baton_update::{Demand, Handovers, Hop, Loss, Participant};

use crate::{Driver, Programs};

/// A [`Driver`] whose own state survives a hop. Every type that has both traits has this one.
pub trait DriverParticipant: Driver + Participant {}

impl<T: Driver + Participant> DriverParticipant for T {}

/// The participant for the programs and the driver of their special files.
pub struct Userspace {
    /// The programs.
    pub programs: Programs,
    /// The driver, if the kernel has one.
    pub driver: Option<Box<dyn DriverParticipant>>,
}

impl Userspace {
    /// Joins the two into one participant.
    pub fn new(programs: Programs, driver: Option<Box<dyn DriverParticipant>>) -> Self {
        Self { programs, driver }
    }

    /// The driver first, so that its devices have stopped by the time the programs' pages are
    /// freed.
    fn in_order(&self) -> impl Iterator<Item = &dyn Participant> {
        [self.driver.as_deref().map(|it| it as _), Some(&self.programs as _)].into_iter().flatten()
    }

    /// The order of [`Self::in_order`], for the steps that change something.
    fn in_order_mut(&mut self) -> impl DoubleEndedIterator<Item = &mut dyn Participant> {
        let driver = self.driver.as_deref_mut().map(|driver| driver as _);
        [driver, Some(&mut self.programs as _)].into_iter().flatten()
    }
}

impl Participant for Userspace {
    fn restore(&mut self, handovers: &mut Handovers) {
        for part in self.in_order_mut() {
            part.restore(handovers);
        }
    }

    fn finish_restoring(&mut self, handovers: &mut Handovers) {
        for part in self.in_order_mut() {
            part.finish_restoring(handovers);
        }
    }

    /// A failure of the driver does not keep the programs from being preserved.
    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        let of_driver = self.driver.as_mut().map_or(Ok(()), |it| it.preserve_always(handovers));
        of_driver.and(self.programs.preserve_always(handovers))
    }

    fn check(&self, handovers: &Handovers, hop: &Hop) -> Result<()> {
        self.in_order().try_for_each(|part| part.check(handovers, hop))
    }

    /// The update matches a loss at the jump with a warning at the load by its participant and its
    /// edition. The lowest bit of each edition is made to tell the two parts apart, so that consent
    /// to losing the programs never passes for consent to losing a device, or the other way round.
    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        let mut losses = Vec::new();
        for (index, part) in (0..).zip(self.in_order()) {
            for mut loss in part.losses(handovers, hop) {
                loss.edition = loss.edition << 1 | index;
                losses.push(loss);
            }
        }
        losses
    }

    /// The programs are preserved from their start, so only the driver can need memory at a load.
    fn demand(&self, handovers: &Handovers, hop: &Hop) -> Demand {
        self.driver.as_ref().map_or_else(Demand::default, |driver| driver.demand(handovers, hop))
    }

    fn dropped_pages(&self, handovers: &Handovers, hop: &Hop) -> u64 {
        self.in_order().map(|part| part.dropped_pages(handovers, hop)).fold(0, u64::saturating_add)
    }

    fn preserve(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        self.in_order_mut().try_for_each(|part| part.preserve(handovers, hop))
    }

    fn evacuate(&mut self) -> Result<(), AllocError> {
        self.in_order_mut().try_for_each(|part| part.evacuate())
    }

    /// Undoing goes in the reverse order, as it does among all participants.
    fn unpreserve(&mut self, handovers: &mut Handovers, next: Option<&Hop>) {
        for part in self.in_order_mut().rev() {
            part.unpreserve(handovers, next);
        }
    }

    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        self.in_order_mut().try_for_each(|part| part.depart(handovers, hop))
    }

    fn before_discard(&mut self, handovers: &Handovers) {
        for part in self.in_order_mut() {
            part.before_discard(handovers);
        }
    }

    fn discard(&mut self, handovers: &mut Handovers) -> u64 {
        self.in_order_mut().map(|part| part.discard(handovers)).sum()
    }
}
