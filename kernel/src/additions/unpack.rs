//! Initrds that are compressed with gzip or zstd. `baton_unpack` reads them.

use alloc::boxed::Box;

use baton_boot::cpio::Archive;
use baton_mem::{Memory, PAGE_SIZE, Pages, Span};
use baton_unpack::{Error, is_packed, unpack};

use crate::hooks::Addition;
use crate::initrd::{Unpacker, Unreadable};

pub struct Hooks;

impl Addition for Hooks {
    fn unpacker(&self, initrd: &[u8]) -> Option<Unpacker> {
        is_packed(initrd).then_some(|initrd, memory| {
            unpack_for_good(initrd, memory).map_err(|error| Unreadable {
                cause: error.into(),
                is_final: !matches!(error, Error::OutOfMemory(_)),
            })
        })
    }
}

/// It unpacks twice, so that it takes just the memory that it needs, and none if the data is bad.
fn unpack_for_good(initrd: &[u8], memory: &'static Memory) -> Result<Archive<'static>, Error> {
    let size = unpack(initrd, &mut |_| {})?;
    let pages = memory.alloc_pages(size.max(1), PAGE_SIZE, Span::ALL);
    let mut pages = pages.map_err(|_| Error::OutOfMemory(size))?;
    let mut done = 0;
    unpack(initrd, &mut |bytes| {
        pages[done..][..bytes.len()].copy_from_slice(bytes);
        done += bytes.len();
    })?;
    let pages: &'static Pages = Box::leak(pages.into());
    Ok(Archive(&pages[..done]))
}
