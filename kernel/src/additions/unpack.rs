//! Reading files from an initrd that is compressed with gzip or zstd.
//!
//! The core reads only a plain cpio archive, but distributions compress theirs. This addition
//! unpacks the initrd with `baton_unpack` when a file is first needed.
//!
//! Everything is unpacked twice. The first pass only checks the data and measures it, so that the
//! second takes just the memory that it needs, and bad data takes none.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use anyhow::Result;
use baton_boot::cpio::Archive;
use baton_mem::{PAGE_SIZE, Pages, Span};
use baton_unpack::{Error, Excerpt, is_packed, unpack};

use crate::hooks::Addition;
use crate::hop::HopData;
use crate::initrd::Unpacker;
use crate::participants::ByType;
use crate::{Boot, heap};

pub struct Hooks;

impl Addition for Hooks {
    fn join(&self, boot: &mut Boot, _: &HopData, _: &mut ByType) {
        let cache = Cache { initrd: boot.initrd.raw(), ..Cache::default() };
        boot.initrd.unpacker = Some(Box::new(cache));
    }
}

/// What has been unpacked of an initrd. It stays until the next hop.
#[derive(Default)]
struct Cache {
    initrd: &'static [u8],
    /// The whole archive, or the fault that keeps it from being unpacked.
    whole: Cell<Option<Result<Archive<'static>, Error>>>,
    /// The files that have been unpacked alone, each with its name, because memory was too short.
    excerpts: RefCell<Vec<(String, Archive<'static>)>>,
}

impl Unpacker for Cache {
    fn at_hand(&self) -> Option<Archive<'static>> {
        if self.whole.get().is_none() && !is_packed(self.initrd) {
            self.whole.set(Some(Ok(Archive(self.initrd))));
        }
        self.whole.get()?.ok()
    }

    fn unpack(&self, wanted: Option<&str>) -> Result<Archive<'static>> {
        let mut excerpts = self.excerpts.borrow_mut();
        if let Some((_, archive)) = excerpts.iter().find(|(name, _)| Some(&name[..]) == wanted) {
            return Ok(*archive);
        }
        let known = self.at_hand().map(Ok).or(self.whole.get());
        let outcome = known.unwrap_or_else(|| unpack_all(self.initrd));
        // A lack of memory may pass, but a fault in the initrd stays.
        let Err(lack @ (Error::OutOfMemory(_) | Error::NoRoomForWindow(_))) = outcome else {
            self.whole.set(Some(outcome));
            return Ok(outcome?);
        };
        let name = wanted.ok_or(lack)?;
        let archive = unpack_one(self.initrd, name)?;
        if excerpts.try_reserve(1).is_ok() {
            excerpts.push((name.into(), archive));
        }
        Ok(archive)
    }
}

fn unpack_all(initrd: &[u8]) -> Result<Archive<'static>, Error> {
    let size = unpack(initrd, &mut |_| {})?;
    // The archive never goes to scratch, where it would take a successor's place.
    let pages =
        heap::page_source().and_then(|it| it.alloc_pages(size.max(1), PAGE_SIZE, Span::ALL).ok());
    let mut pages = pages.ok_or(Error::OutOfMemory(size))?;
    unpack(initrd, &mut copy_to(&mut pages))?;
    Ok(keep(pages, size))
}

/// Unpacks just enough to find the file `name`.
fn unpack_one(initrd: &[u8], name: &str) -> Result<Archive<'static>> {
    let excerpt = Excerpt::new(initrd, name.as_bytes())?;
    let size = excerpt.size();
    let mut pages = heap::alloc_pages(size.max(1), PAGE_SIZE).ok_or(Error::OutOfMemory(size))?;
    excerpt.unpack(&mut copy_to(&mut pages))?;
    // If the file does not exist, this returns early and the pages are freed.
    Archive(&pages[..size as usize]).find(name)?;
    Ok(keep(pages, size))
}

/// Returns a sink that fills `room` from its start.
fn copy_to(room: &mut [u8]) -> impl FnMut(&[u8]) {
    let mut done = 0;
    move |bytes| {
        room[done..][..bytes.len()].copy_from_slice(bytes);
        done += bytes.len();
    }
}

/// Keeps an archive of `size` bytes until the next hop.
fn keep(pages: Pages, size: u64) -> Archive<'static> {
    let pages: &'static Pages = Box::leak(pages.into());
    Archive(&pages[..size as usize])
}
