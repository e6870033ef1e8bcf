//! The subtrees that Linux knows.
//!
//! They are clients of KHO and no part of it, so a reader who is here to learn KHO can skip them.

pub mod memblock;
pub mod metadata;
pub mod selftest;
