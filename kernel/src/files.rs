//! One view of the files in the store and in the initrd. The store's come first.

use alloc::boxed::Box;

use anyhow::{Context, Result, anyhow};
use baton_boot::Source;
use baton_mem::{AllocError, PAGE_SIZE};
use baton_store::{Error, File, Store};

use crate::Kernel;

pub enum Readable<'a> {
    Stored(File<'a>),
    Bytes(&'a [u8]),
}

impl Readable<'_> {
    /// The CRC-32 of the content, as zlib computes it.
    pub fn crc(&self) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        self.chunks().for_each(|chunk| crc.update(chunk));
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

impl Kernel {
    pub(crate) fn open(&self, name: &str) -> Result<Readable<'_>> {
        match self.store.file(name.as_bytes()) {
            Some(file) => Ok(Readable::Stored(file)),
            None => self.open_in_initrd(name).map(Readable::Bytes),
        }
    }

    pub(crate) fn open_in_initrd(&self, name: &str) -> Result<&'static [u8]> {
        self.boot.initrd.find(name).with_context(|| alloc::format!("cannot read {name}"))
    }

    pub(crate) fn explain_write(&self, name: &str, error: Error) -> anyhow::Error {
        match error {
            Error::Alloc(AllocError::OutOfMemory) => {
                let usage = self.memory.usage(None);
                let loaded = self.successor.is_some() && self.kho.hands_over();
                let (free, note) = if loaded {
                    (usage.free - usage.scratch_free, " outside scratch")
                } else {
                    (usage.free, "")
                };
                anyhow!(
                    "cannot write {name}: out of memory ({} KiB free{note})",
                    free * PAGE_SIZE / 1024
                )
            }
            Error::BadName(_) => error.into(),
            _ => anyhow!("cannot write {name}: {error}"),
        }
    }

    /// The store, ready to be changed.
    pub(crate) fn store_mut(&mut self) -> &mut Store {
        // First, or the files could take the memory that any handover needs.
        self.finish_boot();
        self.disarm();
        &mut self.store
    }
}
