//! The handover, in KHO's format. `baton-kho` does all that the format allows, and needs a heap for
//! it. This writes one shape only: pages of order 0, the catalog, and a seal.

mod fdt;
mod incoming;
mod outgoing;
mod tree;

pub use self::incoming::Incoming;
pub use self::outgoing::Outgoing;
