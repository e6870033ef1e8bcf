//! What only additions, extensions and host tools need of this crate. The feature `core-only` leaves it
//! out, and a reader who is here to learn KHO can skip it.

mod deprecated;
mod dump;
mod hold;
mod isolate;
pub(crate) mod listener;
mod movable;
mod regroup;
mod shrink;
mod uniform;

pub use deprecated::*;
pub(crate) use hold::HeldFrees;
pub use isolate::{IsolatedRange, MovableCounts};
pub use movable::Movable;
