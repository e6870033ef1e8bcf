//! Live update for a kernel that the `bootloader` crate starts. It needs no heap.
//!
//! ```no_run
//! use bootloader_api::BootInfo;
//!
//! fn run(info: &mut BootInfo, successor: &[u8]) -> Result<(), baton_live::Error> {
//!     let mut live = baton_live::start(info)?;
//!     let count: &mut u64 = live.keep("count", || 0)?;
//!     *count += 1;
//!     // SAFETY: this kernel has started no device and no other CPU.
//!     let Err(error) = unsafe { live.kexec(successor) };
//!     Err(error)
//! }
//! ```
//!
//! [`start`] takes three areas out of the kernel's memory map:
//!
//! | area | holds |
//! | --- | --- |
//! | the metadata | the Kexec HandOver that names what is kept, and the new memory map |
//! | scratch | the successor, once it is loaded |
//! | the spare | the values and buffers that this kernel is the first to keep |
//!
//! A kexec does what the bootloader does, with scratch as its only memory. In the successor's map
//! all is `Usable` again but the metadata, scratch, the ramdisk and what is kept.
#![no_std]
#![cfg(target_arch = "x86_64")]

mod area;
mod bitmap;
pub mod catalog;
mod error;
mod keep;
mod kexec;
mod kho;
mod live;
mod machine;
mod map;
mod paging;
mod start;

pub use self::error::Error;
pub use self::keep::{Key, versioned};
pub use self::kexec::Successor;
pub use self::live::Live;
pub use self::start::{Options, start};
