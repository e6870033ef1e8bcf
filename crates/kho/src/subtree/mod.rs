//! The subtrees that Linux knows.

pub mod memblock;
pub mod metadata;
pub mod selftest;
