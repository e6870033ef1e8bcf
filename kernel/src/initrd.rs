//! The initrd: the files that the loader has put into memory beside the kernel.
//!
//! It is a cpio archive, which is read where it lies. A compressed one needs an addition that can
//! unpack it. The successor gets the same bytes, unless the user names another initrd.

use alloc::boxed::Box;
use core::cell::Cell;
use core::fmt::Display;

use anyhow::Result;
use baton_boot::cpio::Archive;
use log::warn;

use crate::files::{FileSystem, FileView, Opener};

/// Makes a plain archive of an initrd that may be compressed. It works only when it is asked to, so
/// that a hop does not wait for it.
pub trait Unpacker {
    /// The whole archive. If memory is too short for that, a part that has the file `wanted` will do.
    fn unpack(&self, wanted: Option<&str>) -> Result<Archive<'static>>;

    /// The whole archive, unless it would have to be unpacked first.
    fn at_hand(&self) -> Option<Archive<'static>>;
}

pub struct Initrd {
    raw: Archive<'static>,
    pub unpacker: Option<Box<dyn Unpacker>>,
    /// One command may look a file up many times, and is to warn of a damaged initrd only once.
    pub has_warned: Cell<bool>,
}

impl Initrd {
    pub fn new(raw: Archive<'static>) -> Self {
        Self { raw, unpacker: None, has_warned: false.into() }
    }

    /// The bytes as they came.
    pub fn raw(&self) -> &'static [u8] {
        self.raw.0
    }

    /// See [`Unpacker::unpack`].
    pub fn archive(&self, wanted: Option<&str>) -> Result<Archive<'static>> {
        self.unpacker.as_ref().map_or(Ok(self.raw), |unpacker| unpacker.unpack(wanted))
    }

    /// See [`Unpacker::at_hand`].
    pub fn at_hand(&self) -> Option<Archive<'static>> {
        self.unpacker.as_ref().map_or(Some(self.raw), |unpacker| unpacker.at_hand())
    }

    pub fn find(&self, name: &str) -> Result<&'static [u8]> {
        match self.archive(Some(name)) {
            Ok(archive) => {
                let bytes = archive.find(name)?;
                if let Some(fault) = archive.entries().find_map(Result::err) {
                    self.warn_of_unread(name, &fault);
                }
                Ok(bytes)
            }
            // An initrd may start with files that are not compressed, and those can still be read.
            Err(cause) => {
                let Ok(bytes) = self.raw.find(name) else { return Err(cause) };
                self.warn_of_unread(name, &cause);
                Ok(bytes)
            }
        }
    }

    /// A later entry hides an earlier one of the same name, so what has been found may be outdated.
    fn warn_of_unread(&self, name: &str, cause: &dyn Display) {
        if !self.has_warned.replace(true) {
            warn!("a newer {name} may lie in the part of the initrd that cannot be read: {cause}");
        }
    }
}

/// The initrd as a file system. It is the last one to be asked.
pub struct InitrdFiles;

impl FileSystem for InitrdFiles {
    fn find(&self, view: FileView<'_>, name: &str) -> Option<Result<Opener>> {
        let opener = |bytes: &'static [u8]| -> Opener { Box::new(move |_| Ok(Box::new(bytes))) };
        Some(view.boot.initrd.find(name).map(opener))
    }

    fn why_read_only(&self, view: FileView<'_>, name: &str) -> Option<&'static str> {
        let archive = view.boot.initrd.at_hand().unwrap_or(view.boot.initrd.raw);
        archive.find(name).is_ok().then_some("it is in the initrd, which is read-only")
    }
}
