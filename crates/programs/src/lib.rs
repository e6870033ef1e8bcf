//! Static Linux programs that keep running while the kernel is replaced. KHO does not depend on
//! this crate.
//!
//! All that a program is lies in preserved memory from its start: its pages, its page tables, and its
//! slot in the [`Table`](format::Table). So does the *runner*, the little code that enters a program and
//! takes its traps. A CPU that runs programs needs nothing else, and so does not notice a hop. It
//! leaves each system call in the slot, for whichever kernel looks next.
//!
//! [`format`](mod@format) has the layouts, and [`Programs`] is the participant. The runner's code is
//! the kernel's.
#![no_std]

extern crate alloc;

mod adoption;
mod caller;
mod check;
mod clock;
mod deprecated;
mod driver;
mod elf;
pub mod format;
mod host;
mod next;
mod output;
mod page_source;
mod participant;
mod process_extra;
mod programs;
mod random;
mod region;
mod serve;
mod space;
mod space_bytes;
mod stack;
#[cfg_attr(not(target_arch = "x86_64"), path = "syscalls/elsewhere.rs")]
mod syscalls;
mod trap;
mod userspace;

pub use adoption::devices_survive;
pub use check::claim;
pub use driver::{Client, Driver, Handle};
pub use host::{Host, Unavailable};
pub use programs::{Listing, Programs};
pub use region::Region;
pub use userspace::{DriverParticipant, Userspace};
