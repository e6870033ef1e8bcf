//! The handover, which tells a successor what is kept. It has the format of Linux's Kexec HandOver
//! (KHO), so the tools for that format can read it.
//!
//! A `setup_data` record points to a flattened device tree (FDT). The FDT points to a radix tree of
//! the preserved pages, and to named *subtrees* of other data. `baton-kho` implements the whole
//! format, but needs a heap. This module needs none, because it always writes the same shape: all
//! pages are preserved one by one, and there are two subtrees. One is the catalog, and the other is
//! the *seal*, which holds checksums of the rest.

mod fdt;
mod incoming;
mod outgoing;
mod tree;

pub use self::incoming::Incoming;
pub use self::outgoing::Outgoing;
