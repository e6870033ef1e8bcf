//! Baton, a small kernel that replaces itself while the data in RAM stays where it is.
//!
//! This crate is the whole kernel. An image is a program that calls [`kernel!`], and it may add a
//! subsystem of its own as an [`Extension`]. `kexec` has the steps by which a kernel leaves, and
//! `boot` those by which the next one starts. Read the crate `baton_kho` before either.
//!
//! All outside `additions` is the *core*, which is a whole kernel by itself. The *additions* plug
//! into it through `hooks`, and each can be left out of the build.
#![no_std]

extern crate alloc;

mod additions;
mod arch;
mod boot;
mod clients;
mod cmdline;
pub mod console;
mod extension;
mod files;
mod heap;
mod hooks;
mod hop;
mod image;
mod initrd;
mod kexec;
mod loader;
mod panic;
mod participants;
mod pause;
pub mod shell;
mod vmalloc;

use additions::{ABILITIES, ADDITIONS, Files, Joined, joined, wrap_files};
use baton_kho::subtree::selftest;
use baton_mem::Memory;
use baton_store::Store;
use baton_update::{Handovers, Update};
#[doc(hidden)]
pub use boot::start;
use boot::{Boot, Origin};
use clients::CLIENT_COMMANDS;
pub use extension::Extension;
use hooks::Moment;
#[doc(hidden)]
pub use image::Identity;
use participants::Participants;

/// The state of the running kernel.
pub struct Kernel {
    /// Physical memory.
    pub memory: &'static Memory,
    boot: &'static Boot,
    /// All data that survives a hop, and the successor that is loaded.
    update: Update<Participants, loader::Successor>,
    input: hop::Input,
    /// The data that `kho test save` has preserved.
    selftest: Option<selftest::Saved>,
    /// How many commands have failed.
    failures: u64,
    /// An addition sets this to keep the CPU from halting while the shell waits.
    is_busy: bool,
}

impl Kernel {
    fn handovers(&self) -> &Handovers {
        self.update.handovers()
    }

    fn participants(&self) -> &Participants {
        self.update.participants()
    }

    /// The participants, to change. The outgoing handover is sealed again afterwards.
    fn participants_mut(&mut self) -> &mut Participants {
        let (participants, _) = self.update.change();
        participants
    }

    fn store(&self) -> &Store {
        self.participants().files.store()
    }

    /// How many pages came in that nobody here has a use for.
    fn unclaimed_pages(&self) -> u64 {
        let in_tree =
            self.handovers().incoming().map_or(0, |incoming| incoming.unclaimed().pages());
        in_tree + self.participants().reserved.leftover_pages()
    }

    /// Tells each addition what is happening.
    fn announce(&mut self, moment: Moment) {
        for addition in ADDITIONS {
            addition.on(self, moment);
        }
    }
}
