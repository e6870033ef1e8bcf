//! The course of a live update: who keeps which data, and when.
//!
//! KHO can preserve any page, but a kernel has many kinds of data, and each needs the same things at
//! the same times. It has to be restored at the start, be preserved before the jump, and be given
//! back if a load fails. And the user has to hear beforehand of all that a hop would lose.
//!
//! So each kind of data is a [`Participant`], and one [`Update`] takes them all through these steps.
//! The update also holds both [`Handovers`] and the loaded successor. The kernel supplies the two
//! steps that need a CPU: loading an image ([`Loader`]) and jumping to it.
//!
//! A participant knows KHO and its own data, and nothing of the others. [`Relay`] is the shortest
//! one, and [`Files`] shows all that one can do.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod budget;
mod clients;
#[cfg(not(feature = "core-only"))]
mod extras;
mod files;
mod handovers;
mod hop;
mod loss;
mod participant;
mod relay;
mod steps;
mod update;

pub use budget::Shortage;
pub use clients::Reserved;
#[cfg(not(feature = "core-only"))]
pub use extras::*;
pub use files::Files;
pub use handovers::{Arrived, Handovers, RestoreFailure};
pub use hop::Hop;
pub use loss::{Consent, Loss};
pub use participant::{Demand, Participant, ParticipantList};
pub use relay::Relay;
pub use update::{Loader, Update};
