//! Page allocation for a kernel that hands memory over to the next kernel.
//!
//! Such a kernel asks three unusual things of its allocator. The allocator has to be built while
//! pages anywhere in RAM still hold the previous kernel's data, so it never reads or writes a free
//! page. It has to keep some regions, called [`Scratch`], clear of anything that stays, so that the
//! next kernel has a place to start in. And it has to be built quickly, because the machine does no
//! useful work meanwhile.
//!
//! The crate has four layers, each of which is built on the one below it:
//!
//! ```text
//! Folio, Pages, FolioSet, VmArea   handles that own pages; dropping one frees its pages
//! Memory                           the allocator behind a lock; it hands out the handles
//! PageAllocator                    divides RAM into zones, by NUMA node and by scratch
//! Buddy                            the free pages of one zone, as a bitmap
//! ```
//!
//! To follow a page through a handover, read `addr.rs`, `block.rs`, `folio.rs`, `scratch.rs` and
//! `allocator/mod.rs`, in that order. Everyday use looks like this:
//!
//! ```
//! use baton_mem::Order;
//!
//! let machine = baton_sim::Machine::new(64 << 20);
//! let memory = machine.cold_boot();
//! let before = memory.free_pages();
//!
//! let mut folio = memory.alloc_folio(Order::new(2).unwrap())?;
//! folio[..5].copy_from_slice(b"hello");
//! assert_eq!(memory.free_pages(), before - 4);
//!
//! drop(folio);
//! assert_eq!(memory.free_pages(), before);
//! # Ok::<(), baton_mem::AllocError>(())
//! ```
#![no_std]

extern crate alloc;

mod addr;
mod allocate;
mod allocator;
mod block;
mod block_ops;
mod early;
#[cfg(not(feature = "core-only"))]
mod extras;
mod folio;
mod memory;
mod pages;
mod phys;
pub mod progress;
mod ram;
mod scratch;
mod scratch_plan;
mod size;
mod span_set;
mod vmalloc;

pub use addr::{Frame, PAGE_SIZE, Span};
pub use allocate::Mover;
pub use allocator::{Buddy, Layout, PageAllocator, Pool, Usage};
pub use block::{Block, BlockSet, Order};
pub use early::EarlyAllocator;
#[cfg(not(feature = "core-only"))]
pub use extras::*;
pub use folio::Folio;
pub use memory::{AllocError, Memory};
pub use pages::{FolioSet, Pages};
pub use phys::{DirectMap, PhysMemory};
pub use ram::{Node, Ram};
pub use scratch::Scratch;
pub use scratch_plan::{BootUsage, ScratchError, ScratchSize};
pub use size::{Size, SizeError};
pub use span_set::SpanSet;
pub use vmalloc::{AddressSpace, VmArea};
