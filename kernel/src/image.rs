//! Making a program a kernel image, and what such an image says about itself.
//!
//! A kernel has to know, before it jumps, whether its successor can read the data. So each image has a
//! *manifest* at a fixed place, with its name and the versions of the formats that it reads.

use baton_boot::{Abilities, Manifest};

use crate::ABILITIES;
use crate::arch::layout;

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

/// What is linked into an image for its loader to read.
#[doc(hidden)]
#[repr(C)]
pub struct Identity {
    manifest: Manifest,
    abilities: Abilities,
}

impl Identity {
    pub const fn new(release: &str) -> Self {
        let manifest =
            Manifest::new(release, &[baton_kho::abi::VERSION], &[baton_store::format::VERSION]);
        Self { manifest, abilities: ABILITIES }
    }
}

/// The running kernel's manifest.
pub fn manifest() -> Manifest {
    let addr = layout::image().addr() + Manifest::OFFSET as u64;
    // SAFETY: the linker script puts it there. The read is volatile because packing the image
    // changes it after the compiler has seen it.
    unsafe { (addr as *const Manifest).read_volatile() }
}
