//! Static Linux programs that keep running while the kernel is replaced.
//!
//! A kernel normally keeps its processes in its own heap, so they die with it. This crate is a
//! client of Kexec HandOver (KHO) that keeps them in preserved memory instead. KHO does not depend
//! on it.
//!
//! A program's pages, page tables and registers are preserved when it starts, so a kexec has
//! nothing left to save. The registers lie in the program's *slot* in one [`Table`](format::Table).
//! That table also holds the *runner*: a page of machine code that enters a program and takes its
//! traps. A CPU that runs programs needs nothing outside preserved memory, and so does not notice a
//! hop. When a program makes a system call, the runner leaves it in the slot, where either the
//! present kernel or its successor finds and answers it.
//!
//! [`format`](mod@format) has the layouts. [`Programs`] starts, serves and removes programs, and
//! [`Userspace`] joins it with a device [`Driver`] into one participant. The kernel supplies the
//! runner's code, and starts the CPUs.
//!
//! The calls of this crate are sound whatever safe code writes to the table. A CPU in the runner,
//! however, trusts all of it. So the unsafe code that sends a CPU there vouches for what its kernel
//! writes to the table, for the runner that it installs, and for its `stop_cpus`.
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
mod gaps;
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
mod slot_pages;
mod space;
mod space_bytes;
mod stack;
#[cfg_attr(not(target_arch = "x86_64"), path = "syscalls/elsewhere.rs")]
mod syscalls;
mod trap;
mod userspace;
mod waiting_cpu;

pub use adoption::devices_survive;
pub use check::claim;
pub use driver::{Client, Driver, Handle};
pub use host::{Host, Unavailable};
pub use programs::{Listing, Programs};
pub use region::Region;
pub use userspace::{DriverParticipant, Userspace};
