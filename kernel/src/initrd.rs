//! The initrd: a cpio archive, or something that an addition can make one of.

use core::cell::OnceCell;

use anyhow::Result;
use baton_boot::cpio::{self, Archive};
use baton_mem::Memory;

use crate::ADDITIONS;

/// Makes an archive of an initrd. It runs when a file is first asked for.
pub type Unpacker = fn(&[u8], &'static Memory) -> Result<Archive<'static>, Unreadable>;

/// Why an [`Unpacker`] has failed.
pub struct Unreadable {
    pub cause: anyhow::Error,
    /// Whether the fault is in the initrd, so that it is no use trying again.
    pub is_final: bool,
}

pub struct Initrd {
    raw: Archive<'static>,
    unpacked: OnceCell<Archive<'static>>,
}

impl Initrd {
    pub fn new(raw: Archive<'static>) -> Self {
        Self { raw, unpacked: OnceCell::new() }
    }

    /// The bytes as they came, which a successor gets too.
    pub fn raw(&self) -> &'static [u8] {
        self.raw.0
    }

    fn unpacker(&self) -> Option<Unpacker> {
        ADDITIONS.iter().find_map(|addition| addition.unpacker(self.raw()))
    }

    /// What is wrong with it, as far as that shows without unpacking.
    pub fn obvious_fault(&self) -> Option<cpio::Error> {
        self.raw.entries().find_map(Result::err).filter(|_| self.unpacker().is_none())
    }

    /// Whether it has the file, as far as that shows without unpacking.
    pub fn obviously_has(&self, name: &str) -> bool {
        self.unpacked.get().unwrap_or(&self.raw).find(name).is_ok()
    }

    pub fn archive(&self, memory: &'static Memory) -> Result<Archive<'static>, Unreadable> {
        if let Some(archive) = self.unpacked.get() {
            return Ok(*archive);
        }
        let archive = match self.unpacker() {
            Some(unpack) => unpack(self.raw(), memory)?,
            None => self.raw,
        };
        Ok(*self.unpacked.get_or_init(|| archive))
    }

    pub fn find(&self, memory: &'static Memory, name: &str) -> Result<&'static [u8]> {
        match self.archive(memory) {
            Ok(archive) => Ok(archive.find(name)?),
            // The plain files in front of the fault are all that can ever be read.
            Err(Unreadable { cause, is_final: true }) => self.raw.find(name).map_err(|_| cause),
            // A plain file will not do, since the packed part may have a newer one of that name.
            Err(Unreadable { cause, is_final: false }) => Err(cause),
        }
    }
}
