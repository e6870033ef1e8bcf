//! The initrd: a cpio archive, or something that an addition can make one of.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, OnceCell, RefCell};
use core::fmt::Display;

use anyhow::{Result, anyhow};
use baton_boot::cpio::{self, Archive};
use baton_mem::Memory;
use log::warn;

use crate::ADDITIONS;

/// Makes archives of an initrd, which stay until the next hop.
pub struct Unpacker {
    pub whole: fn(&[u8], &'static Memory) -> Result<Archive<'static>, Unreadable>,
    /// Just enough to find the file with this name.
    pub excerpt: fn(&[u8], &str) -> Result<Archive<'static>, Unreadable>,
}

/// Why an [`Unpacker`] has failed.
pub struct Unreadable {
    pub cause: anyhow::Error,
    /// Whether the fault is in the initrd, so that it is no use trying again.
    pub is_final: bool,
}

pub struct Initrd {
    raw: Archive<'static>,
    /// All of it, or the fault in it. Nothing is unpacked before a file is asked for.
    unpacked: OnceCell<Result<Archive<'static>, String>>,
    /// The files that have been unpacked alone, because there was no memory for all.
    excerpts: RefCell<Vec<Excerpt>>,
    /// One command may look a file up many times, and is to warn once.
    pub has_warned: Cell<bool>,
}

struct Excerpt {
    name: String,
    archive: Archive<'static>,
}

impl Initrd {
    pub fn new(raw: Archive<'static>) -> Self {
        Self {
            raw,
            unpacked: OnceCell::new(),
            excerpts: RefCell::default(),
            has_warned: false.into(),
        }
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
        let unpacked = self.unpacked.get().and_then(|outcome| outcome.as_ref().ok());
        unpacked.unwrap_or(&self.raw).find(name).is_ok()
    }

    pub fn archive(&self, memory: &'static Memory) -> Result<Archive<'static>, Unreadable> {
        let known = match self.unpacked.get() {
            Some(known) => known,
            None => match self.unpacker().map_or(Ok(self.raw), |it| (it.whole)(self.raw(), memory))
            {
                Err(failure) if !failure.is_final => return Err(failure),
                outcome => self
                    .unpacked
                    .get_or_init(|| outcome.map_err(|failure| format!("{:#}", failure.cause))),
            },
        };
        known.clone().map_err(|fault| Unreadable { cause: anyhow!(fault), is_final: true })
    }

    pub fn find(&self, memory: &'static Memory, name: &str) -> Result<&'static [u8]> {
        match self.archive_with(memory, name) {
            Ok(archive) => {
                let bytes = archive.find(name)?;
                if let Some(fault) = archive.entries().find_map(Result::err) {
                    self.warn_of_unread(name, &fault);
                }
                Ok(bytes)
            }
            // Only the plain files at the start are left.
            Err(Unreadable { cause, .. }) => {
                let Ok(bytes) = self.raw.find(name) else { return Err(cause) };
                self.warn_of_unread(name, &cause);
                Ok(bytes)
            }
        }
    }

    /// All of the initrd or, if memory is too short for that, the part in which `name` is found.
    fn archive_with(
        &self,
        memory: &'static Memory,
        name: &str,
    ) -> Result<Archive<'static>, Unreadable> {
        if let Some(excerpt) = self.excerpts.borrow().iter().find(|excerpt| excerpt.name == name) {
            return Ok(excerpt.archive);
        }
        let failure = match self.archive(memory) {
            Err(failure) if !failure.is_final => failure,
            outcome => return outcome,
        };
        let archive = (self.unpacker().ok_or(failure)?.excerpt)(self.raw(), name)?;
        let mut excerpts = self.excerpts.borrow_mut();
        if excerpts.try_reserve(1).is_ok() {
            excerpts.push(Excerpt { name: name.into(), archive });
        }
        Ok(archive)
    }

    fn warn_of_unread(&self, name: &str, cause: &dyn Display) {
        if !self.has_warned.replace(true) {
            warn!("a newer {name} may lie in the part of the initrd that cannot be read: {cause}");
        }
    }
}
