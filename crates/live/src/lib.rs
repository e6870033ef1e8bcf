//! Live update for a kernel that the `bootloader` crate starts.
//!
//! A reboot loses all that a kernel has in RAM. With this crate, a kernel loads its successor
//! itself and jumps to it, which is called a *kexec* or a *hop*. Data that the kernel has chosen to
//! keep stays where it is, and the successor finds it by name. The crate needs no heap.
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
//! The crate cannot use the kernel's allocator, so [`start`] takes three areas out of the kernel's
//! memory map:
//!
//! | area | holds |
//! | --- | --- |
//! | the metadata area | the handover, and the kernel's new memory map |
//! | scratch | the successor, once it is loaded |
//! | the spare area | the values and buffers that this kernel is the first to keep |
//!
//! The *handover* is the description of what is kept. It has the format of Linux's Kexec HandOver
//! (KHO).
//!
//! A kexec does the bootloader's work again: it loads the ELF file, and builds page tables and a
//! `BootInfo`. All of that goes into scratch, so it cannot overwrite anything that is kept. In the
//! successor's memory map all RAM is `Usable` again, except for the metadata area, scratch, the
//! ramdisk and what is kept.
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
mod metadata;
mod paging;
mod start;

pub use self::error::Error;
pub use self::keep::{Key, versioned};
pub use self::kexec::Successor;
pub use self::live::Live;
pub use self::start::{Options, start};
