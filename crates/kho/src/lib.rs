//! Kexec HandOver (KHO): keep chosen memory intact while kexec replaces the kernel.
//!
//! *Kexec* lets a running kernel load another one and jump to it, with no reset in between. RAM
//! keeps its content, but the new kernel does not know which pages hold anything, and would use
//! them all as free memory. KHO is the note that tells it: the old kernel lists the pages that must
//! survive, and the new one builds its page allocator around them. The data itself never moves.
//!
//! This example takes one page across a kexec, on a simulated machine:
//!
//! ```
//! use baton_kho::Outgoing;
//! use baton_mem::{Frame, Order};
//!
//! let machine = baton_sim::Machine::new(64 << 20);
//! let memory = machine.cold_boot();
//!
//! // The old kernel has a page with some data. A folio is 2^order pages with one owner.
//! let mut folio = memory.alloc_folio(Order::PAGE)?;
//! folio[..5].copy_from_slice(b"hello");
//!
//! // It lists the page in its outgoing handover, so that the next kernel will not use it.
//! let mut outgoing = Outgoing::new(memory)?;
//! let folio = outgoing.preserve(folio)?;
//! // The list does not say what a page is for, so the address is also published under a name.
//! outgoing.publish("greeting", &folio.get().frame().addr().to_le_bytes())?;
//!
//! // The new kernel checks the handover, and rebuilds its allocator around the listed pages.
//! let (_memory, mut incoming) = machine.kexec(outgoing);
//!
//! // It looks the name up, and becomes the owner of the page, which has not moved.
//! let addr = u64::from_le_bytes(incoming.blob("greeting")?.try_into()?);
//! let folio = incoming.restore_folio(Frame::at(addr).unwrap())?;
//! assert_eq!(&folio[..5], b"hello");
//! incoming.finish_subtree("greeting");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A handover has three parts, all in Linux's format `kho-v4`:
//!
//! | part | answers the new kernel's question |
//! | --- | --- |
//! | the [`radix`] tree | Which pages must I leave alone? |
//! | the root FDT, a small table of names | Where is the data called `greeting`? |
//! | the [scratch](baton_mem::Scratch) regions | Which memory may I use before I have read all that? |
//!
//! The old kernel is the *predecessor*, the new one is its *successor*, and one kexec is a *hop*.
//! The predecessor fills an [`Outgoing`], and its loader passes a [`Handover`] on, which only says
//! where the parts are. The successor reads that as an [`Arrival`], which is [`Validated`] while
//! the allocator is rebuilt, and then hands out its pages as an [`Incoming`].
//!
//! Baton adds one thing to the format, so that a successor notices a flipped bit: the *seal*. It is a
//! page with checksums of the handover, and with a second copy of the list of scratch regions. To
//! *seal* a handover is to write those checksums, and the seal is then *closed*. Any change *opens* it
//! again, and a successor compares checksums only if it finds the seal closed. Linux ignores the seal,
//! and the calls for it can be passed over at a first reading.
//!
//! Three types of `baton_mem` appear throughout. `Ram` says which addresses are RAM. `PhysMemory` reads
//! bytes by their physical address, which works before there is an allocator, and `DirectMap` is the
//! kernel's implementation of it. `Memory` is the running page allocator.
#![no_std]

extern crate alloc;

pub mod abi;
mod arrival;
mod claims;
mod devicetree;
mod error;
#[cfg(not(feature = "core-only"))]
mod extras;
mod incoming;
mod outgoing;
mod preserved;
pub mod radix;
mod rebuild;
mod root;
mod seal;
mod setup_data;
pub mod subtree;
pub mod vmalloc;

pub use arrival::{Arrival, Refusal, Validated};
pub use baton_abi::Checksum;
pub use claims::Claims;
pub use devicetree::DeviceTree;
pub use error::{Error, Rejected, Violation};
#[cfg(not(feature = "core-only"))]
pub use extras::*;
pub use incoming::Incoming;
pub use outgoing::{Outgoing, Published};
pub use preserved::{OutgoingId, Preservable, Preserved};
pub use root::Subtree;
pub use seal::SealState;
pub use setup_data::Handover;
