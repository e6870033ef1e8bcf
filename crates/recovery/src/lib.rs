//! Recovery from a crash: the part that needs no CPU.
//!
//! The *safety net* is a piece of low memory that passes from kernel to kernel. It holds a trap
//! handler, and all that the handler and the kernel that it starts need to know:
//!
//! | part | says | written by |
//! | --- | --- | --- |
//! | [`Plan`] | which image to start, where, and with what parameters | each kernel, after its start and before its jump |
//! | [`Ledger`] | where the preserved data is | each kernel, whenever that changes |
//! | [`Journal`](baton_store::Journal) | where the files are | the store, at each write |
//! | [`Crash`] | what went wrong | the handler |
//!
//! Each is valid at every instruction, so a kernel that dies has nothing left to do.
//! [`Wreck`] is what the kernel that takes over makes of the ledger and the journal.
#![no_std]

extern crate alloc;

mod crash;
mod ledger;
mod options;
mod pair;
mod plan;
mod wreck;

pub use baton_console::report::REGISTERS;
pub use crash::{Crash, Identity, Message};
pub use ledger::{Ledger, LedgerPage, Legacy, Notary};
pub use options::{OnCrash, Options};
pub use pair::Pair;
pub use plan::{ImageCopy, Plan, StoredImage};
pub use wreck::{Salvaged, Wreck, drop_nameless};

/// The version of the safety net: of its layout, and of the parts above.
pub const VERSION: u32 = 1;
