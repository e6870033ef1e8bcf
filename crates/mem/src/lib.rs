//! Page allocation for a kernel that hands memory over to its successor.
//!
//! ```text
//! Folio, Pages, FolioSet, VmArea   owning handles: dropping one frees it
//! Memory                           the lock and the direct map; hands out handles
//! PageAllocator                    one zone per piece of RAM, split by node and by scratch
//! Buddy                            one zone: a bit per page
//! ```
//!
//! The allocator keeps all its state in metadata that the caller supplies. It never reads or
//! writes a free page, so it can be built before anyone knows which pages hold data.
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
#[cfg(feature = "extras")]
mod extras;
mod folio;
mod memory;
mod movable;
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
#[cfg(feature = "extras")]
pub use extras::*;
pub use folio::Folio;
pub use memory::{AllocError, Memory};
pub use movable::Movable;
pub use pages::{FolioSet, Pages};
pub use phys::{DirectMap, PhysMemory};
pub use ram::{Node, Ram};
pub use scratch::Scratch;
pub use scratch_plan::{BootUsage, ScratchError, ScratchSize};
pub use size::{Size, SizeError};
pub use span_set::SpanSet;
pub use vmalloc::{AddressSpace, VmArea};
