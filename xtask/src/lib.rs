//! The host tool. `main.rs` has the verbs; the scenarios in `tests/` use this library too.
#![allow(missing_docs, reason = "this library is only for the tool and its tests")]

pub mod bench;
pub mod browser;
pub mod check;
pub mod conform;
pub mod debugger;
pub mod demo;
pub mod dist;
pub mod explain;
pub mod gdb;
pub mod grub;
pub mod hobby;
pub mod images;
pub mod inspect;
pub mod instance;
pub mod link;
pub mod linux;
pub mod machine;
pub mod project;
pub mod qemu;
pub mod released;
pub mod run;
pub mod serve;
pub mod setup;
pub mod shell;
pub mod soak;
pub mod svg;
pub mod symbols;
pub mod terminal;
pub mod test;
pub mod tour;
pub mod waits;
