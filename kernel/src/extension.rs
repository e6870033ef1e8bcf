//! Adding a subsystem to the kernel without changing the kernel's source.
//!
//! An image of its own links an [`Extension`] to this crate. The methods here are all that such an
//! extension can ask of the kernel. docs/tutorial.md shows them at work.

use alloc::boxed::Box;
use alloc::vec::Vec;
use alloc::{format, vec};

use anyhow::{Context, Result, ensure};
use baton_kho::{Incoming, Kept, Outgoing, State};
use baton_mem::AddressSpace;
use baton_update::{Handovers, Hop, Loss, Participant};

use crate::shell::Command;
use crate::{Kernel, println};

/// What an image adds to the kernel.
pub struct Extension {
    /// Runs on every boot, before the shell. This is the place to restore what came in.
    pub start: fn(&mut Kernel),
    /// More shell commands.
    pub commands: &'static [Command],
}

impl Extension {
    /// Adds nothing.
    pub const NONE: Self = Self { start: |_| {}, commands: &[] };
}

impl Kernel {
    /// Keeps a state of type `T` across every hop and every crash. It is restored if it came in, and
    /// else starts with its default. The place to call this is [`Extension::start`].
    pub fn keep<T: State + Default>(&mut self) {
        self.join(StateParticipant::<T> { kept: None, writes: 0 });
    }

    /// The state that [`Self::keep`] keeps. This fails while the one that came in stands refused.
    pub fn state<T: State + Default>(&self) -> Result<&T> {
        let kept = self.participant::<StateParticipant<T>>().and_then(|it| it.kept.as_ref());
        kept.map(Kept::get).with_context(|| {
            format!("subtree {} has not been restored: `kho discard` starts it afresh", T::NAME)
        })
    }

    /// Changes the state that [`Self::keep`] keeps.
    pub fn set_state<T: State + Default>(&mut self, value: T) -> Result<()> {
        self.state::<T>()?;
        if let Some((StateParticipant { kept: Some(kept), writes }, handovers)) =
            self.change_participant::<StateParticipant<T>>()
        {
            kept.set(handovers.make_outgoing()?, value)?;
            *writes += 1;
        }
        Ok(())
    }

    /// Makes `participant` part of every hop, and lets it restore what came in. The place to call
    /// this is [`Extension::start`].
    pub fn join(&mut self, mut participant: impl Participant) {
        for failure in self.update.restore_late(&mut participant) {
            println!("{failure}");
        }
        self.participants_mut().extensions.0.push(Box::new(participant));
    }

    /// The participant of type `P` that has joined, to look at.
    pub fn participant<P: Participant>(&self) -> Option<&P> {
        self.participants().extensions.get()
    }

    /// The participant of type `P`, to change, with the handovers that it may have to change too.
    pub fn change_participant<P: Participant>(&mut self) -> Option<(&mut P, &mut Handovers)> {
        let (participants, handovers) = self.update.change();
        Some((participants.extensions.get_mut()?, handovers))
    }

    /// Whether a valid handover came in.
    pub fn is_kho_boot(&self) -> bool {
        self.handovers().incoming().is_some()
    }

    /// The incoming handover, to restore from.
    pub fn incoming(&mut self) -> Option<&mut Incoming> {
        self.update.reopen()
    }

    /// The outgoing handover, to preserve into.
    pub fn outgoing(&mut self) -> Result<&mut Outgoing> {
        let (_, handovers) = self.update.change();
        ensure!(handovers.is_enabled() || handovers.refusal().is_some(), "KHO is off");
        handovers.make_outgoing()
    }

    /// The part of the address space in which vmalloc areas are mapped.
    pub fn address_space(&self) -> &'static dyn AddressSpace {
        &crate::vmalloc::VMALLOC
    }

    /// Runs one line as the shell would.
    pub fn run_line(&mut self, line: &str) -> Result<()> {
        crate::shell::run_line(self, line)
    }
}

/// The participant behind [`Kernel::keep`].
struct StateParticipant<T> {
    /// It is `None` while a state that came in is unclaimed. A new one would take that one's name.
    kept: Option<Kept<T>>,
    writes: u64,
}

impl<T: State + Default> Participant for StateParticipant<T> {
    fn restore(&mut self, handovers: &mut Handovers) {
        self.kept = handovers.restore(T::NAME, |incoming| Ok(Kept::restore(incoming)?));
        if !handovers.has_unclaimed(T::NAME) && handovers.refusal().is_none() {
            self.kept.get_or_insert_with(|| Kept::new(T::default()));
        }
    }

    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        let Some(kept) = &mut self.kept else { return Ok(()) };
        Ok(kept.preserve(handovers.make_outgoing()?)?)
    }

    fn losses(&self, handovers: &Handovers, _: &Hop) -> Vec<Loss> {
        if handovers.is_enabled() || self.kept.is_none() {
            return vec![];
        }
        let warning = format!("KHO is off, so subtree {} will be dropped", T::NAME);
        vec![Loss::of_data(warning, &format!("changes to subtree {}", T::NAME), self.writes)]
    }

    fn discard(&mut self, _: &mut Handovers) -> u64 {
        self.kept.get_or_insert_with(|| Kept::new(T::default()));
        0
    }
}
