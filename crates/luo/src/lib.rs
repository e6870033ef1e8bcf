//! Files as memfds of Linux's Live Update Orchestrator (LUO). KHO does not depend on this crate.
//!
//! The orchestrator keeps named *sessions* of files, each known by a number, its *token*. Baton's
//! files go to Linux as the session [`SESSION`], and come back from it, where they lie. Token 0 is
//! the index: each name followed by a zero byte. Token i is the file with the i-th name.
//!
//! [`abi`] has the layouts, [`Luo::claim`] checks them, and [`Memfds`] is the participant.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod abi;
mod adopt;
mod content;
mod deprecated;
mod export;
mod lookup;
mod open;
mod participant;
mod sessions;

pub use content::{Content, Extent};
#[allow(deprecated)]
pub use deprecated::Foreign;
pub use export::Export;
pub use open::OpenMemfd;
pub use participant::Memfds;
pub use sessions::{Luo, Memfd, OtherFile, Session};

/// The name of the session that holds Baton's files.
pub const SESSION: &str = "baton";
/// The token of its index.
pub const INDEX_TOKEN: u64 = 0;
