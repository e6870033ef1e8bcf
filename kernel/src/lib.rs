//! Baton, a small kernel that replaces itself while the data in RAM stays where it is.
//!
//! This crate is the whole kernel. An image is a program that calls [`kernel!`], and may add a
//! subsystem of its own as an [`Extension`]. To read it, start at `boot::start`.
#![no_std]

extern crate alloc;

mod arch;
mod boot;
pub mod console;
mod files;
mod handover;
mod heap;
mod hop;
mod kexec;
mod link;
mod reserve;
pub mod shell;

use baton_boot::Manifest;
use baton_kho::subtree::selftest;
use baton_mem::{AddressSpace, Memory};
use baton_store::Store;

#[doc(hidden)]
pub use boot::start;

/// The state of the running kernel.
pub struct Kernel {
    /// Physical memory.
    pub memory: &'static Memory,
    boot: boot::Boot,
    store: Store,
    kho: handover::Kho,
    hop: hop::Hop,
    reserved: reserve::Reserved,
    selftest: Option<selftest::Saved>,
    successor: Option<kexec::Successor>,
    extension: &'static Extension,
}

impl Kernel {
    /// The vmalloc area.
    pub fn address_space(&self) -> &'static dyn AddressSpace {
        &arch::paging::VMALLOC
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
#[repr(transparent)]
pub struct Identity(Manifest);

impl Identity {
    pub const fn new(release: &str) -> Self {
        Self(Manifest::new(release, &[baton_kho::abi::VERSION], &[baton_store::format::VERSION]))
    }
}

/// This kernel's manifest.
fn manifest() -> Manifest {
    let addr = arch::layout::image().addr() + Manifest::OFFSET as u64;
    // SAFETY: the linker script puts it there. The read is volatile because packing the image
    // changes it after the compiler has seen it.
    unsafe { (addr as *const Manifest).read_volatile() }
}

#[cfg_attr(target_os = "none", panic_handler)]
#[cfg_attr(not(target_os = "none"), expect(dead_code, reason = "the host has its own"))]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    println!("\npanic: {}", info.message());
    if let Some(location) = info.location() {
        println!("  in {location}");
    }
    let rbp;
    // SAFETY: this only reads a register.
    unsafe { core::arch::asm!("mov {}, rbp", out(reg) rbp) };
    arch::trap::backtrace_and_exit(None, rbp)
}
