//! A hop, which is one kexec, as the participants see it when they decide what it carries.

use alloc::string::String;

use baton_boot::Image;
use baton_mem::Scratch;

/// A kexec that a user has asked for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Hop {
    /// The name of the successor's file.
    pub file: String,
    /// The successor.
    pub image: Image,
    /// The successor's command line.
    pub cmdline: String,
    /// Whether what came in and nobody claimed goes on to the successor.
    pub relay: bool,
    /// Whether the user has agreed to all that the hop would lose.
    pub force: bool,
    /// Whether the files go as memfds even to a Linux that is not known to read them.
    pub memfd: bool,
    /// The successor's scratch regions, if they are more than this kernel's.
    pub scratch: Option<Scratch>,
}

impl Hop {
    /// A hop that relays nothing and is not forced.
    pub fn new(file: &str, image: Image, cmdline: &str) -> Self {
        Self {
            file: file.into(),
            image,
            cmdline: cmdline.into(),
            relay: false,
            force: false,
            memfd: false,
            scratch: None,
        }
    }
}
