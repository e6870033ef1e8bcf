//! Leaving a Linux successor enough memory to start in.
//!
//! A Baton starts inside scratch, however full the rest of memory is. Linux also needs free memory
//! outside scratch, and panics without it. By then the data could not be saved any more, so such a
//! hop is refused beforehand. `baton_boot` estimates how much Linux needs.

use alloc::format;

use anyhow::{Context, Result};
use baton_mem::{PAGE_SIZE, Size};

use crate::budget::shortage;
use crate::handovers::Handovers;
use crate::hop::Hop;
use crate::participant::Participant;

/// Refuses `hop` if its successor could not start in what is left outside scratch, once `taken` more
/// pages are gone from there.
pub(crate) fn check_room_to_start(
    participants: &[&dyn Participant],
    handovers: &Handovers,
    hop: &Hop,
    taken: u64,
) -> Result<()> {
    let needed = hop.image.needs_outside_scratch(handovers.memory().ram());
    if needed == 0 || !handovers.hands_over() {
        return Ok(());
    }
    // The successor finds the pages free that the hop does not carry.
    let mut lacking = needed / PAGE_SIZE;
    for participant in participants {
        lacking = lacking.saturating_sub(participant.dropped_pages(handovers, hop));
    }
    match shortage(handovers, taken + lacking) {
        Some(shortage) if lacking > 0 => Err(shortage).with_context(|| {
            format!("{} needs {} of its own to start", hop.image.release(), Size(needed))
        }),
        _ => Ok(()),
    }
}
