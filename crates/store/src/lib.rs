//! Named files in RAM that survive kexec without being copied.
//!
//! A kernel that replaces itself should keep its files, and should not spend time on each of their
//! bytes to do so. The [`Store`] keeps the content of files in ordinary pages, and lists those in
//! an *index*. The index in memory is also the [`format`](mod@format) that is handed over, so the
//! next kernel only has to check it, and then goes on using it where it lies.
//!
//! To see how a subsystem uses KHO, read `format.rs` and then `preserve.rs`. The other files are
//! about keeping the index (`index`, `transaction`, `edit`), and about moving files out of the way
//! of the next kernel (`evacuate`).
//!
//! ```
//! use baton_kho::Outgoing;
//! use baton_store::Store;
//!
//! let machine = baton_sim::Machine::new(64 << 20);
//! let memory = machine.cold_boot();
//! let mut store = Store::new(memory);
//! store.edit(None).put(b"motd", b"hello")?;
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
#[cfg(not(feature = "core-only"))]
mod extras;
mod file;
pub mod format;
mod index;
mod pattern;
mod preserve;
mod store;
mod transaction;

pub use edit::{ChunksMut, Draft, Editor, OtherFiles, Placement};
pub use error::Error;
#[cfg(not(feature = "core-only"))]
pub use extras::*;
pub use file::File;
pub use pattern::Pattern;
pub use store::Store;
