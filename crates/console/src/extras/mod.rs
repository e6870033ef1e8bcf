//! What only Baton's additions and host tools need of this crate. The core is built without it, and
//! a reader who is here to learn KHO can skip it.

pub mod link;
