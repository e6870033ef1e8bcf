//! Unpacks an initrd: any sequence of cpio archives that are plain, or compressed with gzip or zstd.
//! KHO does not depend on this crate.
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

/// Whether the first part of `initrd` that is not plain is one that [`unpack`] reads.
pub fn is_packed(initrd: &[u8]) -> bool {
    let rest = &initrd[Archive(initrd).plain_len()..];
    gzip::is_at(rest) || zstd::is_at(rest)
}

/// Shows the unpacked bytes to `visit`, piece by piece, and returns how many they are. From a part
/// of another format on, the bytes stay as they are, for the cpio reader to name.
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
        // Padding is left out, because one archive may go on from one part to the next.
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
