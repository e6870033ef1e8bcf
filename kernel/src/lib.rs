//! Baton, a small kernel that replaces itself while the data in RAM stays where it is.
//!
//! This crate is the whole kernel. An image is a program that calls [`kernel!`], and may add a
//! subsystem of its own as an [`Extension`]. To read it, start at `boot::start`.
#![no_std]

extern crate alloc;

mod additions;
mod arch;
mod boot;
mod boot_info;
mod cmdline;
pub mod console;
mod files;
mod heap;
mod hop;
mod initrd;
mod kexec;
mod loader;
mod participants;
mod scrub;
pub mod shell;
mod vmalloc;

use additions::link::{self, virtio};
use additions::{grow, programs, recovery};
use alloc::boxed::Box;
use alloc::collections::VecDeque;
use core::any::Any;

use anyhow::{Result, ensure};
use baton_boot::{Abilities, Manifest};
use baton_kho::{Incoming, Outgoing};
use baton_mem::{AddressSpace, Memory};
use baton_store::Store;
use baton_update::{Handovers, Participant, Update};
#[doc(hidden)]
pub use boot::start;

/// The state of the running kernel.
pub struct Kernel {
    /// Physical memory.
    pub memory: &'static Memory,
    boot: boot_info::Boot,
    /// All that survives a hop, and the hop itself.
    update: Update<participants::Participants, loader::Successor>,
    /// The state of the line editor that matters to the next byte.
    after_cr: bool,
    /// Keys that `wait` has read, and the shell has not.
    typed_ahead: VecDeque<u8>,
    /// How many commands have failed.
    failures: u64,
    scrub: scrub::Scrub,
    extension: &'static Extension,
}

impl Kernel {
    /// The vmalloc area.
    pub fn address_space(&self) -> &'static dyn AddressSpace {
        &vmalloc::VMALLOC
    }

    /// Whether a valid handover came in.
    pub fn is_kho_boot(&self) -> bool {
        self.handovers().incoming().is_some()
    }

    /// The incoming handover, to restore from. This is [`Update::reopen`].
    pub fn incoming(&mut self) -> Option<&mut Incoming> {
        self.update.reopen()
    }

    /// The outgoing handover, to preserve into. This is [`Update::change`].
    pub fn outgoing(&mut self) -> Result<&mut Outgoing> {
        let (_, handovers) = self.update.change();
        ensure!(handovers.is_enabled() || handovers.refusal().is_some(), "KHO is off");
        handovers.make_outgoing()
    }

    /// Makes `participant` part of every hop, and lets it restore what came in. The place to call
    /// this is [`Extension::start`].
    pub fn join(&mut self, mut participant: impl Participant) {
        self.update.restore_late(&mut participant).iter().for_each(|setback| println!("{setback}"));
        self.update.change().0.extensions.push(Box::new(participant));
    }

    /// The participant of type `P` that has joined, to look at.
    pub fn participant<P: Participant>(&self) -> Option<&P> {
        self.update.roster().extensions.iter().find_map(|own| (&**own as &dyn Any).downcast_ref())
    }

    /// The same, to change, with the handovers that it may have to change too.
    pub fn change_participant<P: Participant>(&mut self) -> Option<(&mut P, &mut Handovers)> {
        let (roster, handovers) = self.update.change();
        let mut all = roster.extensions.iter_mut();
        all.find_map(|own| (&mut **own as &mut dyn Any).downcast_mut()).zip(Some(handovers))
    }

    /// Runs one line as the shell would.
    pub fn run_line(&mut self, line: &str) -> Result<()> {
        shell::run_line(self, line)
    }

    fn handovers(&self) -> &Handovers {
        self.update.handovers()
    }

    fn recovery(&self) -> Option<&recovery::Recovery> {
        self.update.roster().recovery.as_ref()
    }

    /// Ends the start, and the watchdog's wait for it. With a user, this is no loop of crashes.
    fn get_to_work(&mut self, has_user: bool) {
        self.update.begin();
        self.recovery().inspect(|own| own.policy.at_work(has_user));
    }

    fn store(&self) -> &Store {
        self.update.roster().files.store()
    }
}

/// What an image adds to the kernel.
pub struct Extension {
    /// Runs on every boot, before the shell. This is the place to restore what came in.
    pub start: fn(&mut Kernel),
    /// More shell commands.
    pub commands: &'static [shell::Command],
}

impl Extension {
    /// Adds nothing.
    pub const NONE: Self = Self { start: |_| {}, commands: &[] };
}

/// Makes this program a kernel image. Its release is `baton-VERSION-FLAVOUR`.
#[macro_export]
macro_rules! kernel {
    ($flavour:literal, $extension:expr) => {
        #[unsafe(no_mangle)]
        #[unsafe(link_section = ".manifest")]
        static BATON_MANIFEST: $crate::Identity =
            $crate::Identity::new(concat!("baton-", env!("CARGO_PKG_VERSION"), "-", $flavour));

        #[unsafe(no_mangle)]
        unsafe extern "C" fn baton_main(boot_params: u64, entry_time: u64) -> ! {
            static EXTENSION: $crate::Extension = $extension;
            // SAFETY: only the entry code calls this, once, with what the loader gave it.
            unsafe { $crate::start(boot_params, entry_time, &EXTENSION) }
        }
    };
}

/// The manifest as it is linked into an image.
#[doc(hidden)]
#[repr(C)]
pub struct Identity(Manifest, Abilities);

impl Identity {
    pub const fn new(release: &str) -> Self {
        let manifest =
            Manifest::new(release, &[baton_kho::abi::VERSION], &[baton_store::format::VERSION]);
        Self(
            manifest,
            Abilities::new(&[baton_recovery::VERSION], &[baton_programs::format::VERSION]),
        )
    }
}

/// This kernel's manifest.
fn manifest() -> Manifest {
    let addr = arch::layout::image().addr() + Manifest::OFFSET as u64;
    // SAFETY: the linker script puts it there. The read is volatile because packing the image
    // changes it after the compiler has seen it.
    unsafe { (addr as *const Manifest).read_volatile() }
}
