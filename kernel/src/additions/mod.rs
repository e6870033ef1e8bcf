//! The additions that this build has. Only this file knows them all, and only it tests a feature.
//!
//! Each has a Cargo feature, a module here, and mostly a crate with the part that needs no CPU. Where
//! one addition uses another that may be left out, this file has what stands in for it.

#[cfg(feature = "devices")]
mod devices;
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
    #[cfg(feature = "devices")]
    &devices::Hooks,
    #[cfg(feature = "programs")]
    &programs::Hooks,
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
        #[cfg(feature = "recovery")]
        baton_recovery::Assessment::ABILITY,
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

/// The participant for the files. `Memfds` wraps the core's, and has the same methods for them.
#[cfg(feature = "memfds")]
pub use {baton_luo::Memfds as Files, memfds::wrap_files};
#[cfg(not(feature = "memfds"))]
pub use {baton_update::Files, core::convert::identity as wrap_files};

/// A participant of an extension. Recovery wraps it, to know when the extension's code runs.
pub use self::crashes::{Joined, joined};
#[cfg(feature = "devices")]
use self::devices::driver;

/// Without devices, programs have no special files.
#[cfg(all(feature = "programs", not(feature = "devices")))]
fn driver(_: &crate::Boot) -> Option<alloc::boxed::Box<dyn baton_programs::DriverParticipant>> {
    None
}

#[cfg(feature = "recovery")]
use self::recovery::for_others as crashes;

#[cfg(not(feature = "recovery"))]
#[path = "without_recovery.rs"]
mod crashes;
