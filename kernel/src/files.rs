//! One view of the files in the store, the memfds that came in and the initrd, in that order.

use alloc::boxed::Box;
use alloc::format;

use anyhow::{Context, Result, anyhow};
use baton_boot::Source;
use baton_kho::Incoming;
use baton_luo::{Foreign, Memfd, Memfds};
use baton_mem::{AllocError, Memory, PAGE_SIZE};
use baton_store::{Editor, Error, File};

use crate::Kernel;
use crate::initrd::Initrd;
use crate::recovery::watchdog;

/// How much of a file is worked through before the watchdog is told of the progress.
const STEP: usize = 1 << 20;

/// Cuts `chunk` into such steps.
pub fn in_steps(chunk: &mut [u8]) -> impl Iterator<Item = &mut [u8]> {
    chunk.chunks_mut(STEP).inspect(|_| watchdog::pet())
}

pub enum Readable<'a> {
    Stored(File<'a>),
    Memfd(Foreign<'a>),
    Bytes(&'a [u8]),
}

impl Readable<'_> {
    /// The CRC-32 of the content, as zlib computes it.
    pub fn crc(&self) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        for piece in self.chunks().flat_map(|chunk| chunk.chunks(STEP)) {
            watchdog::pet();
            crc.update(piece);
        }
        crc.finalize()
    }
}

impl Source for Readable<'_> {
    fn size(&self) -> u64 {
        match self {
            Self::Stored(file) => file.size(),
            Self::Memfd(file) => file.size(),
            Self::Bytes(bytes) => bytes.len() as u64,
        }
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        match self {
            Self::Stored(file) => Box::new(file.chunks().map(|chunk| chunk as &[u8])),
            Self::Memfd(file) => file.chunks(),
            Self::Bytes(bytes) => Source::chunks(bytes),
        }
    }
}

/// Where a file is to be found, for as long as no other file changes.
#[derive(Clone, Copy)]
pub enum Place {
    Store,
    Memfd(Memfd),
    Initrd(&'static [u8]),
}

impl Place {
    /// `stored` is the file if it is in the store.
    pub fn open<'a>(
        self,
        stored: Option<File<'a>>,
        incoming: Option<&'a Incoming>,
    ) -> Result<Readable<'a>> {
        let file = match self {
            Self::Store => stored.map(Readable::Stored),
            Self::Memfd(file) => {
                incoming.map(|own| Foreign::open(own, &file)).transpose()?.map(Readable::Memfd)
            }
            Self::Initrd(bytes) => Some(Readable::Bytes(bytes)),
        };
        file.context("no such file")
    }
}

/// All that files are read from.
#[derive(Clone, Copy)]
pub struct Shelves<'a> {
    pub files: &'a Memfds,
    pub incoming: Option<&'a Incoming>,
    pub initrd: &'a Initrd,
    pub memory: &'static Memory,
}

impl<'a> Shelves<'a> {
    pub fn of(kernel: &'a Kernel) -> Self {
        Self {
            files: &kernel.update.roster().files,
            incoming: kernel.handovers().incoming(),
            initrd: &kernel.boot.initrd,
            memory: kernel.memory,
        }
    }

    pub fn find(self, name: &str) -> Result<Place> {
        if self.files.store().file(name.as_bytes()).is_some() {
            Ok(Place::Store)
        } else if let Some(file) = self.files.find(name) {
            Ok(Place::Memfd(file))
        } else {
            self.initrd
                .find(self.memory, name)
                .map(Place::Initrd)
                .with_context(|| format!("cannot read {name}"))
        }
    }

    pub fn open(self, name: &str) -> Result<Readable<'a>> {
        let file = self.find(name)?.open(self.files.store().file(name.as_bytes()), self.incoming);
        file.with_context(|| format!("cannot read {name}"))
    }
}

pub fn open<'a>(kernel: &'a Kernel, name: &str) -> Result<Readable<'a>> {
    Shelves::of(kernel).open(name)
}

/// Runs a write of the file `name`, and explains it if the store refuses.
pub fn write(
    kernel: &mut Kernel,
    name: &str,
    write: &mut dyn FnMut(&mut Editor<'_>, Option<&Incoming>) -> Result<()>,
) -> Result<()> {
    // First, or the files could take the memory that any handover needs.
    kernel.update.begin();
    let (roster, handovers) = kernel.update.change();
    roster.files.change(handovers).write(handovers, write).map_err(|error| {
        match error.downcast_ref() {
            Some(Error::Alloc(AllocError::OutOfMemory)) => {
                let usage = kernel.memory.usage(None);
                let (free, note) = if kernel.store().is_preserved() {
                    (usage.free - usage.scratch_free, " outside scratch")
                } else {
                    (usage.free, "")
                };
                anyhow!(
                    "cannot write {name}: out of memory ({} KiB free{note})",
                    free * PAGE_SIZE / 1024
                )
            }
            Some(Error::BadName(_)) | None => error,
            Some(other) => anyhow!("cannot write {name}: {other}"),
        }
    })
}
