//! The owner of a live update.
//!
//! An [`Update`] holds all state between the start of a kernel and its jump: both [`Handovers`],
//! the loaded successor, and every [`Participant`], which is a kind of data that survives. The
//! kernel asks it for things, and supplies the two steps that need a CPU: loading an image
//! ([`Loader`]) and jumping.
//!
//! A participant knows KHO and its own data, and nothing of the others. [`Files`] is the one to
//! read first.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

#[cfg(feature = "extras")]
mod extras;
mod files;
mod handovers;
mod hop;
mod loss;
mod participant;
mod relay;
mod reserved;
mod shortage;
mod steps;
mod update;

pub use files::Files;
pub use handovers::{Arrived, Handovers, Setback};
pub use hop::Hop;
pub use loss::{Consent, Loss};
pub use participant::{Demand, Participant, Roster};
pub use relay::Relay;
pub use reserved::Reserved;
pub use shortage::Shortage;
pub use update::{Loader, Update};
