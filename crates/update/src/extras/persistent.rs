//! A ready-made participant for a small, typed state.
//!
//! Many subsystems want only that one struct survives each hop and each crash. They describe it as a
//! [`State`], and need not write a participant of their own.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};

use anyhow::{Context, Result};
use baton_kho::{Kept, State};

use crate::{Handovers, Hop, Loss, Participant};

/// Keeps a `T`. It is restored if it came in, and else starts with its default.
#[derive(Default)]
pub struct Persistent<T> {
    /// It is `None` while a state that came in is unclaimed. A new one would take that one's name.
    kept: Option<Kept<T>>,
    writes: u64,
}

impl<T: State + Default> Persistent<T> {
    /// The state. This fails while the one that came in stands refused.
    pub fn get(&self) -> Result<&T> {
        self.kept.as_ref().map(Kept::get).with_context(Self::not_restored)
    }

    /// Changes the state, here and in the outgoing handover.
    pub fn set(&mut self, handovers: &mut Handovers, value: T) -> Result<()> {
        let kept = self.kept.as_mut().with_context(Self::not_restored)?;
        kept.set(handovers.make_outgoing()?, value)?;
        self.writes += 1;
        Ok(())
    }

    fn not_restored() -> String {
        format!(
            "subtree {} has not been restored: `kexec --relay` takes it to a kernel that reads it, and `kho discard` drops it",
            T::NAME
        )
    }
}

impl<T: State + Default> Participant for Persistent<T> {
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
