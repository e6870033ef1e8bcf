//! Recovery from a crash: the part that needs no CPU.
//!
//! A kernel that is dying cannot be trusted to prepare a handover, since its heap, its locks and
//! its stack may all be broken. So everything is prepared beforehand, in the *safety net*: a piece
//! of low memory that passes from kernel to kernel. The net holds a small trap handler, which
//! starts another kernel after a crash. It also holds all that the handler and that kernel need to
//! know:
//!
//! | part | says | written by |
//! | --- | --- | --- |
//! | [`Plan`] | which image to start, where, and with what parameters | each kernel, after its start and before its jump |
//! | [`Assessment`] | which kernels have proved themselves, and where the last good one is | each kernel, together with the plan |
//! | [`Ledger`] | where the preserved data is | each kernel, whenever that changes |
//! | [`Journal`](baton_store::Journal) | where the files are | the store, at each write |
//! | [`Crash`] | what went wrong | the handler |
//!
//! Each part is valid at every instruction, so a kernel that dies has nothing left to do. The
//! kernel that takes over gets the data back from the ledger and the journal through a [`Salvage`].
#![no_std]

extern crate alloc;

mod assessment;
mod crash;
mod deprecated;
mod kernels;
mod ledger;
mod options;
mod pair;
mod plan;
mod salvage;

pub use assessment::{Assessment, AssessmentEntry, Reason, Rollback};
pub use baton_console::report::REGISTERS;
pub use crash::{Crash, Identity, Message};
pub use deprecated::*;
pub use kernels::{Fallback, KeptKernel, Kernels, Standing};
pub use ledger::{Ledger, LedgerPage, LedgerState, SharedLedger};
pub use options::{OnCrash, Options};
pub use pair::Pair;
pub use plan::{ImageCopy, Plan, StoredImage};
pub use salvage::{Salvage, drop_nameless};

/// The version of the safety net. It covers the layout of the net and of each of its parts.
pub const VERSION: u32 = 1;
/// The virtual address of the safety net in every address space.
pub const ADDRESS: u64 = 0xffff_ffff_8000_0000;
/// The address of the word in the net that starts with the text `BATNNET`.
pub const MAGIC_ADDRESS: u64 = ADDRESS + 0x24a0;
/// The address of the word in the net that is not 0 if a crash is to end the machine. A host tool
/// reads it before it sends an NMI.
pub const EXITS_ADDRESS: u64 = ADDRESS + 0x2530;
