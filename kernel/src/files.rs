//! One view of the files in the store and in the initrd. The store's come first.

use alloc::boxed::Box;

use anyhow::{Context, Result, anyhow};
use baton_boot::Source;
use baton_boot::cpio::Archive;
use baton_mem::{AllocError, PAGE_SIZE};
use baton_store::{Editor, Error, File, Store};

use crate::Kernel;
use crate::recovery::watchdog;

/// How much of a file is worked through before the watchdog is told of the progress.
const STEP: usize = 1 << 20;

/// Cuts `chunk` into such steps.
pub fn in_steps(chunk: &mut [u8]) -> impl Iterator<Item = &mut [u8]> {
    chunk.chunks_mut(STEP).inspect(|_| watchdog::pet())
}

pub enum Readable<'a> {
    Stored(File<'a>),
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
            Self::Bytes(bytes) => bytes.len() as u64,
        }
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        match self {
            Self::Stored(file) => Box::new(file.chunks().map(|chunk| chunk as &[u8])),
            Self::Bytes(bytes) => Source::chunks(bytes),
        }
    }
}

pub fn open<'a>(kernel: &'a Kernel, name: &str) -> Result<Readable<'a>> {
    open_in(kernel.store(), kernel.boot.initrd, name)
}

pub fn open_in<'a>(store: &'a Store, initrd: Archive<'static>, name: &str) -> Result<Readable<'a>> {
    match store.file(name.as_bytes()) {
        Some(file) => Ok(Readable::Stored(file)),
        None => open_in_initrd(initrd, name).map(Readable::Bytes),
    }
}

pub fn open_in_initrd(initrd: Archive<'static>, name: &str) -> Result<&'static [u8]> {
    initrd.find(name).with_context(|| alloc::format!("cannot read {name}"))
}

/// Runs a write of the file `name`, and explains it if the store refuses.
pub fn write(
    kernel: &mut Kernel,
    name: &str,
    write: &mut dyn FnMut(&mut Editor<'_>) -> Result<()>,
) -> Result<()> {
    // First, or the files could take the memory that any handover needs.
    kernel.update.begin();
    let (roster, handovers) = kernel.update.change();
    roster.files.write(handovers, write).map_err(|error| match error.downcast_ref() {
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
    })
}
