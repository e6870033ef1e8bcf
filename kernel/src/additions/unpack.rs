//! Initrds that are compressed with gzip or zstd. `baton_unpack` reads them.
//!
//! All is unpacked twice: first to learn its size, so that it takes just the memory that it needs,
//! and none if the data is bad.

use alloc::boxed::Box;

use baton_boot::cpio::Archive;
use baton_mem::{Memory, PAGE_SIZE, Pages, Span};
use baton_unpack::{Error, Excerpt, is_packed, unpack};

use crate::heap;
use crate::hooks::Addition;
use crate::initrd::{Unpacker, Unreadable};

pub struct Hooks;

impl Addition for Hooks {
    fn unpacker(&self, initrd: &[u8]) -> Option<Unpacker> {
        is_packed(initrd).then_some(Unpacker { whole, excerpt })
    }
}

impl From<Error> for Unreadable {
    fn from(error: Error) -> Self {
        Self {
            cause: error.into(),
            is_final: !matches!(error, Error::OutOfMemory(_) | Error::NoRoomForWindow(_)),
        }
    }
}

fn whole(initrd: &[u8], memory: &'static Memory) -> Result<Archive<'static>, Unreadable> {
    let size = unpack(initrd, &mut |_| {})?;
    // Never in scratch, where it would take a successor's place.
    let pages = memory.alloc_pages(size.max(1), PAGE_SIZE, Span::ALL);
    let mut pages = pages.map_err(|_| Error::OutOfMemory(size))?;
    unpack(initrd, &mut copy_to(&mut pages))?;
    Ok(keep(pages, size))
}

fn excerpt(initrd: &[u8], name: &str) -> Result<Archive<'static>, Unreadable> {
    let excerpt = Excerpt::new(initrd, name.as_bytes())?;
    let size = excerpt.size();
    let mut pages = heap::alloc_pages(size.max(1), PAGE_SIZE).ok_or(Error::OutOfMemory(size))?;
    excerpt.unpack(&mut copy_to(&mut pages))?;
    // A name that leads nowhere is to cost no memory.
    match Archive(&pages[..size as usize]).find(name) {
        Ok(_) => Ok(keep(pages, size)),
        Err(error) => Err(Unreadable { cause: error.into(), is_final: false }),
    }
}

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
