//! Deciding whether programs, and the devices that they drive, survive a hop.
//!
//! A successor *adopts* programs if it takes them out of the handover and goes on serving them. Not
//! every kernel can, so each image lists the versions that it adopts, and the predecessor reads
//! that list before the jump. Whatever will not be adopted has to be stopped first, because the
//! successor would reuse memory in which a CPU or a device is still at work.
#![forbid(unsafe_code)]

use baton_boot::Options;
use baton_update::{Handovers, Hop};

use crate::format::{NAME, VERSION};

/// Whether the successor's image lists `version` among those that it adopts.
pub fn can_adopt(hop: &Hop, version: u32) -> bool {
    hop.image.abilities().is_some_and(|abilities| abilities.adopts_programs(version))
}

/// Whether the successor gets a handover, and adopts programs of `version` from it. A kernel in
/// rescue mode passes on the handover that came in, whatever the successor's options say.
pub fn will_adopt(handovers: &Handovers, hop: &Hop, version: u32) -> bool {
    let is_on = handovers.is_enabled() && Options::parse(&hop.cmdline).0.kho != Some(false);
    can_adopt(hop, version) && (is_on || handovers.refusal().is_some())
}

/// Whether the subtree `name` came in, was not claimed, and is not relayed to the successor.
pub fn is_left_behind(handovers: &Handovers, hop: &Hop, name: &str) -> bool {
    !hop.relay && handovers.has_unclaimed(name)
}

/// Whether the devices of a [`Driver`](crate::Driver) may go on running through `hop`.
///
/// The driver hands over the subtree `name`, and an image that adopts that subtree lists `ability`.
/// Devices write to the pages of programs, so they survive only if the programs do too.
pub fn devices_survive(handovers: &Handovers, hop: &Hop, name: &str, ability: u32) -> bool {
    let is_lost = is_left_behind(handovers, hop, name) || is_left_behind(handovers, hop, NAME);
    can_adopt(hop, ability) && will_adopt(handovers, hop, VERSION) && !is_lost
}
