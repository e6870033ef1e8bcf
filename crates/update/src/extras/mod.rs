//! What only additions, extensions and host tools need of this crate. The feature `core-only` leaves it
//! out, and a reader who is here to learn KHO can skip it.

mod deprecated;
mod files;
mod handovers;
mod persistent;
mod shrink;

pub use deprecated::*;
pub use persistent::Persistent;
