//! Kexec HandOver (KHO): keep chosen memory intact while kexec replaces the kernel.
//!
//! The old kernel collects blocks and named blobs in an [`Outgoing`] handover. The new kernel
//! reads it as an [`Arrival`], validates it while building its page allocator, and then takes the
//! blocks out of the [`Incoming`] handover, each once. The format is Linux's `kho-v4`.
//!
//! ```
//! use baton_kho::Outgoing;
//! use baton_mem::{Frame, Order};
//!
//! let machine = baton_sim::Machine::new(64 << 20);
//! let memory = machine.cold_boot();
//! let mut outgoing = Outgoing::new(memory)?;
//!
//! let mut folio = memory.alloc_folio(Order::PAGE)?;
//! folio[..5].copy_from_slice(b"hello");
//! let folio = outgoing.preserve(folio)?;
//! outgoing.publish("greeting", &folio.get().frame().addr().to_le_bytes())?;
//!
//! let (_memory, mut incoming) = machine.kexec(outgoing);
//!
//! let addr = u64::from_le_bytes(incoming.blob("greeting")?.try_into()?);
//! let folio = incoming.restore_folio(Frame::at(addr).unwrap())?;
//! assert_eq!(&folio[..5], b"hello");
//! incoming.finish_subtree("greeting");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![no_std]

extern crate alloc;

pub mod abi;
mod amends;
mod arrival;
mod claims;
mod devicetree;
mod error;
#[cfg(feature = "extras")]
mod extras;
mod incoming;
mod outgoing;
mod preserved;
pub mod radix;
mod root;
mod seal;
mod setup_data;
mod state;
pub mod subtree;
mod tree_walk;
mod unclaimed;
pub mod vmalloc;
mod withhold;
mod witness;

pub use arrival::{Arrival, Refusal, Validated};
pub use baton_abi::Checksum;
pub use claims::{Audit, Claims};
pub use devicetree::DeviceTree;
pub use error::{Error, Rejected, Violation};
#[cfg(feature = "extras")]
pub use extras::*;
pub use incoming::Incoming;
pub use outgoing::{Outgoing, Published};
pub use preserved::{OutgoingId, Preservable, Preserved};
pub use root::Subtree;
pub use seal::SealState;
pub use setup_data::Handover;
pub use state::{Kept, State, StateBlob};
pub use unclaimed::Rehearsal;
pub use witness::Witness;
