//! Unpacks a compressed initrd. KHO does not depend on this crate.
//!
//! Baton reads files straight from the cpio archives of its initrd, but the initrds that
//! distributions make are compressed. Such an initrd is a sequence of parts, each of which is plain
//! or is compressed on its own. This crate reads parts in gzip and zstd.
//!
//! The unpacked size is not known in advance, and memory may be short. So [`unpack`] keeps nothing:
//! it passes the bytes to a function, which may count them or store them. If there is no room for
//! all of them, an [`Excerpt`] gives just the entries that lead to one file.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod error;
mod excerpt;
mod gzip;
mod zstd;

use baton_boot::cpio::Archive;
use baton_mem::progress;
use error::Sink;
pub use error::{Error, LIMIT};
pub use excerpt::Excerpt;

/// Whether `initrd` needs [`unpack`]: its first part that is not a plain archive is gzip or zstd.
pub fn is_packed(initrd: &[u8]) -> bool {
    let rest = &initrd[Archive(initrd).plain_len()..];
    gzip::is_at(rest) || zstd::is_at(rest)
}

/// Passes the unpacked bytes to `visit`, piece by piece, and returns their number. If a part has an
/// unknown format, the rest of the initrd is passed on unchanged, so that the cpio reader can say
/// in its error what that format is.
pub fn unpack(mut initrd: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<u64, Error> {
    let mut size = 0;
    let sink: Sink<'_> = &mut |bytes| {
        size += bytes.len() as u64;
        if size > LIMIT {
            return Err(Error::TooLarge);
        }
        for step in progress::steps(bytes) {
            visit(step);
        }
        Ok(())
    };
    while !initrd.is_empty() {
        let (plain, rest) = initrd.split_at(Archive(initrd).plain_len());
        // Zeros between two compressed parts are left out. One archive may continue from one part
        // to the next, and the zeros would then land in the middle of an entry.
        if progress::position(plain, |byte| *byte != 0).is_some() {
            sink(plain)?;
        }
        initrd = if gzip::is_at(rest) {
            gzip::unpack(rest, sink)?
        } else if zstd::is_at(rest) {
            zstd::unpack(rest, sink)?
        } else {
            sink(rest).map(|()| &[][..])?
        };
    }
    Ok(size)
}
