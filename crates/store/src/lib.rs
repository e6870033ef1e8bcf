//! Named files in RAM that survive kexec without being copied.
//!
//! The index in memory is also the format that is handed over (see [`format`](mod@format)), so a
//! successor checks it and adopts it where it lies. Files and index are movable, and fill scratch
//! first, until the store is preserved.
//!
//! ```
//! use baton_kho::Outgoing;
//! use baton_store::Store;
//!
//! let machine = baton_sim::Machine::new(64 << 20);
//! let memory = machine.cold_boot();
//! let mut store = Store::new(memory);
//! store.put(b"motd", b"hello")?;
//!
//! let mut outgoing = Outgoing::new(memory)?;
//! store.preserve(&mut outgoing)?;
//! let (_memory, mut incoming) = machine.kexec(outgoing);
//!
//! let store = Store::restore(&mut incoming)?;
//! assert_eq!(store.file(b"motd").unwrap().chunks().next(), Some(&b"hello"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![no_std]

extern crate alloc;

mod edit;
mod error;
mod evacuate;
#[cfg(feature = "extras")]
mod extras;
mod file;
pub mod format;
mod index;
mod pattern;
mod preserve;
mod store;
mod transaction;

pub use edit::{ChunksMut, Editor, OtherFiles, Placement};
pub use error::Error;
#[cfg(feature = "extras")]
pub use extras::*;
pub use file::File;
pub use pattern::Pattern;
pub use store::Store;
