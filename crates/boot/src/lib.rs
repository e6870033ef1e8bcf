//! Starting a kernel on x86_64, and being started, by Linux's boot protocol.
//!
//! A kernel and whatever loads it have to agree on a file format, on where things go in memory, and
//! on the state of the CPU at the first instruction. Baton uses Linux's rules for all three, so
//! that it can start Linux and be started by it. In a kexec the loader is the running kernel, so
//! this crate has both sides.
//!
//! - A kernel that starts reads its [`BootParams`], the [`Options`] of its command line, its initrd
//!   ([`cpio`]) and its NUMA nodes ([`acpi`]).
//! - A kernel that starts another, its *successor*, checks an [`Image`], reserves a
//!   [`Room`](loader::Room) for it, fills that and jumps. The [`loader`] describes those steps.
//!
//! This example does all but the jump, on a simulated machine:
//!
//! ```
//! use baton_boot::loader::{Request, Room};
//! use baton_boot::{BootParams, Image, Manifest, paging};
//!
//! # let mut payload = vec![0xf4; 4096];
//! # Manifest::new("example", &[4], &[1]).write_to_payload(&mut payload);
//! let file = baton_boot::pack(&[], &payload, 1 << 20)?;
//! let file = &file[..];
//! let image = Image::parse(&file)?;
//!
//! let machine = baton_sim::Machine::new(64 << 20);
//! let request = Request {
//!     image: &image,
//!     initrd_size: 0,
//!     cmdline: "quiet",
//!     firmware: &BootParams::default(),
//!     handover: None,
//!     paging: paging::Mode::default(),
//!     may_stage: false,
//! };
//! let loaded = Room::reserve(machine.cold_boot(), request, &mut ())?.try_fill(&file, &&[][..])?;
//! assert_eq!(loaded.entry() % 4096, 0x200);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![no_std]

extern crate alloc;

pub mod acpi;
mod cmdline;
pub mod cpio;
#[cfg(not(feature = "core-only"))]
mod extras;
pub mod firmware;
mod image;
#[cfg(target_arch = "x86_64")]
mod jump;
#[cfg(target_arch = "x86_64")]
mod jump_check;
mod linux;
pub mod loader;
mod manifest;
pub mod paging;
mod params;
pub mod power;
mod request;
mod source;

pub use cmdline::{BadOption, Options, Word};
#[cfg(not(feature = "core-only"))]
pub use extras::*;
pub use image::{Image, ImageError};
#[cfg(target_arch = "x86_64")]
pub use jump_check::JumpError;
pub use manifest::{Abilities, Manifest};
pub use params::{BootParams, E820Entry, SetupHeader};
pub use source::{Reader, Source};
