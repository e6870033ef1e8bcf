//! The additions that this build has. Only this file knows them all, and only it tests a feature.
//!
//! Each has a Cargo feature, a module here, and mostly a crate with the part that needs no CPU.

#[cfg(feature = "devices")]
mod devices;
mod extension;
#[cfg(feature = "grow")]
mod grow;
#[cfg(feature = "link")]
mod link;
#[cfg(feature = "memfds")]
mod memfds;
#[cfg(any(feature = "programs", feature = "recovery"))]
#[cfg_attr(not(all(feature = "programs", feature = "recovery")), expect(dead_code))]
mod pc;
#[cfg(any(feature = "devices", feature = "link"))]
mod pci;
#[cfg(feature = "programs")]
mod programs;
#[cfg(feature = "recovery")]
mod recovery;
#[cfg(feature = "unpack")]
mod unpack;

use baton_boot::Abilities;

use crate::hooks::Addition;

/// Each hook is called in this order.
pub const ADDITIONS: &[&dyn Addition] = &[
    &extension::Hooks,
    // It comes before the programs: a device has to stop before its program's pages are freed.
    #[cfg(feature = "devices")]
    &devices::Hooks,
    #[cfg(feature = "programs")]
    &programs::Hooks,
    // It comes after all that have data, because it vouches for what they have preserved.
    #[cfg(feature = "recovery")]
    &recovery::Hooks,
    // It comes after recovery, which may make a successor need more room.
    #[cfg(feature = "grow")]
    &grow::Hooks,
    #[cfg(feature = "memfds")]
    &memfds::Hooks,
    #[cfg(feature = "link")]
    &link::Hooks,
    #[cfg(feature = "unpack")]
    &unpack::Hooks,
];

/// What a predecessor may leave to this kernel.
pub const ABILITIES: Abilities = Abilities::new(
    &[
        #[cfg(feature = "recovery")]
        baton_recovery::VERSION,
    ],
    &[
        #[cfg(feature = "programs")]
        baton_programs::format::OLDEST_VERSION,
        #[cfg(feature = "programs")]
        baton_programs::format::VERSION,
        #[cfg(feature = "devices")]
        baton_devices::format::ABILITY,
    ],
);

/// The [`Keeper`](crate::participants::Keeper) of the files.
#[cfg(feature = "memfds")]
pub type ChosenKeeper = baton_luo::Memfds;
#[cfg(not(feature = "memfds"))]
pub type ChosenKeeper = baton_update::Files;

/// The participant that programs' special files lead to, if it is this one.
#[cfg(feature = "programs")]
#[allow(unused_variables, reason = "without devices there is none")]
fn as_driver(participant: &mut dyn core::any::Any) -> Option<&mut dyn baton_programs::Driver> {
    #[cfg(feature = "devices")]
    return Some(participant.downcast_mut::<baton_devices::Devices>()?);
    #[cfg(not(feature = "devices"))]
    None
}

/// What the link has to do with crashes.
#[cfg(all(feature = "link", feature = "recovery"))]
mod crashes {
    pub use super::recovery::{crash_count, last_crash, note_dma};
}

/// Without recovery no kernel outlives a crash, so there is nothing to tell.
#[cfg(all(feature = "link", not(feature = "recovery")))]
mod crashes {
    pub fn crash_count() -> u64 {
        0
    }

    pub fn last_crash() -> Option<&'static str> {
        None
    }

    pub fn note_dma(_: u32) {}
}
