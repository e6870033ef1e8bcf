//! Passing files between Baton and Linux.
//!
//! KHO keeps pages intact across a kexec, but says nothing about what is in them, and Linux cannot
//! read Baton's store. What Linux can take over is a *memfd*, a file that exists only in RAM. Its
//! Live Update Orchestrator (LUO) hands memfds over in a subtree of KHO, and this crate reads and
//! writes that subtree. The content of the files is handed over where it lies.
//!
//! The orchestrator groups files in named *sessions*, in which each file is known by a number, its
//! *token*. Baton's files travel as the session [`SESSION`]. A memfd in a session has no name, so
//! the file with token 0 is an index that lists the names, each followed by a zero byte. The i-th
//! name belongs to the file with token i.
//!
//! [`abi`] has the layouts. [`Luo::claim`] checks a subtree that came in, [`Export`] writes one,
//! and [`Memfds`] is the participant that decides when to do which.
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
mod sort;

pub use content::{Content, Extent};
#[allow(deprecated)]
pub use deprecated::Foreign;
pub use export::Export;
pub use open::OpenMemfd;
pub use participant::Memfds;
pub use sessions::{Luo, Memfd, OtherFile, Session};

/// The name of the session that holds Baton's files.
pub const SESSION: &str = "baton";
/// The token of the file that lists the names of the other files in that session.
pub const INDEX_TOKEN: u64 = 0;
