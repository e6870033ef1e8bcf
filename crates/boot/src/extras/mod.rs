//! What only additions, extensions and host tools need of this crate. The feature `core-only` leaves it
//! out, and a reader who is here to learn KHO can skip it.

pub(crate) mod cpio;
mod deprecated;
pub mod grow;
mod image;
mod loader;
pub(crate) mod madt;
mod pack;
mod paging;
mod params;

pub use pack::{Repacked, pack};
