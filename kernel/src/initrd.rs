//! The initrd, which is unpacked when a file of it is first asked for.

use core::cell::OnceCell;

use anyhow::Result;
use baton_boot::cpio::{self, Archive};
use baton_mem::{Memory, PAGE_SIZE, Pages, Span};
use baton_unpack::{Error, is_packed, unpack};

use crate::recovery::watchdog;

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

    /// What is wrong with it, as far as that shows without unpacking.
    pub fn obvious_fault(&self) -> Option<cpio::Error> {
        self.raw.entries().find_map(Result::err).filter(|_| !is_packed(self.raw.0))
    }

    pub fn archive(&self, memory: &'static Memory) -> Result<Archive<'static>, Error> {
        if let Some(archive) = self.unpacked.get() {
            return Ok(*archive);
        }
        let archive =
            if is_packed(self.raw.0) { unpack_for_good(self.raw.0, memory)? } else { self.raw };
        Ok(*self.unpacked.get_or_init(|| archive))
    }

    /// Whether it has the file, as far as that shows without unpacking.
    pub fn obviously_has(&self, name: &str) -> bool {
        self.unpacked.get().unwrap_or(&self.raw).find(name).is_ok()
    }

    /// If a packed part is unreadable, the files in front of the first can still be read.
    pub fn find(&self, memory: &'static Memory, name: &str) -> Result<&'static [u8]> {
        match self.archive(memory) {
            Ok(archive) => Ok(archive.find(name)?),
            // A newer file of that name may be waiting in there.
            Err(error @ Error::OutOfMemory(_)) => Err(error.into()),
            Err(error) => self.raw.find(name).map_err(|_| error.into()),
        }
    }
}

/// It unpacks twice, so that it takes just the memory that it needs, and none if the data is bad.
fn unpack_for_good(raw: &[u8], memory: &'static Memory) -> Result<Archive<'static>, Error> {
    let size = unpack(raw, &mut |_| watchdog::pet())?;
    let mut pages = memory
        .alloc_pages(size.max(1), PAGE_SIZE, Span::ALL)
        .map_err(|_| Error::OutOfMemory(size))?;
    let mut done = 0;
    unpack(raw, &mut |bytes| {
        watchdog::pet();
        pages[done..][..bytes.len()].copy_from_slice(bytes);
        done += bytes.len();
    })?;
    let pages: &'static Pages = alloc::boxed::Box::leak(pages.into());
    Ok(Archive(&pages[..done]))
}
