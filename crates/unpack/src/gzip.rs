//! Unpacking one part of an initrd that is compressed with gzip.
//!
//! The crate `miniz_oxide` decodes the compressed data, but does not know the gzip format around
//! it. This module reads that: a header before the data, and a checksum and a length after it. The
//! three together are called a member.

use alloc::vec::Vec;

use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::{DecompressorOxide, TINFL_LZ_DICT_SIZE, decompress};

use crate::error::{Error, Sink};

const TRUNCATED: Error = Error::Truncated("gzip");
const DAMAGED: Error = Error::Damaged("gzip");

/// Whether `bytes` start with a gzip member.
pub fn is_at(bytes: &[u8]) -> bool {
    bytes.starts_with(b"\x1f\x8b")
}

/// Unpacks the member at the start of `bytes` into `sink`, and returns the bytes that follow it.
pub fn unpack<'a>(bytes: &'a [u8], sink: Sink<'_>) -> Result<&'a [u8], Error> {
    let mut rest = skip_header(bytes)?;
    let (mut decompressor, mut window) = (DecompressorOxide::new(), Vec::new());
    window
        .try_reserve_exact(TINFL_LZ_DICT_SIZE)
        .map_err(|_| Error::OutOfMemory(TINFL_LZ_DICT_SIZE as u64))?;
    window.resize(TINFL_LZ_DICT_SIZE, 0);
    let (mut crc, mut size) = (crc32fast::Hasher::new(), 0);
    loop {
        // The data may refer to the last 32 KiB of output, so `window` is used as a ring buffer.
        let at = size % window.len();
        let (status, read, written) = decompress(&mut decompressor, rest, &mut window, at, 0);
        (rest, size) = (&rest[read..], size + written);
        crc.update(&window[at..at + written]);
        sink(&window[at..at + written])?;
        match status {
            TINFLStatus::Done => break,
            TINFLStatus::HasMoreOutput => {}
            TINFLStatus::FailedCannotMakeProgress => return Err(TRUNCATED),
            _ => return Err(DAMAGED),
        }
    }
    let (trailer, rest) = rest.split_first_chunk::<8>().ok_or(TRUNCATED)?;
    let expected = [crc.finalize(), size as u32].map(u32::to_le_bytes);
    if trailer == expected.as_flattened() { Ok(rest) } else { Err(DAMAGED) }
}

/// Checks the header of a member, and returns the bytes after it. Flags say which optional fields
/// the header has.
fn skip_header(bytes: &[u8]) -> Result<&[u8], Error> {
    const DEFLATE: u8 = 8;
    const CHECKSUM: u8 = 2;
    const EXTRA: u8 = 4;
    const NAME: u8 = 8;
    const COMMENT: u8 = 16;
    const RESERVED: u8 = 0xe0;
    let ([_, _, method, flags, ..], mut rest) = bytes.split_first_chunk::<10>().ok_or(TRUNCATED)?;
    if *method != DEFLATE {
        return Err(Error::Unknown("method"));
    } else if flags & RESERVED != 0 {
        return Err(Error::Unknown("flag"));
    }
    if flags & EXTRA != 0 {
        let len = u16::from_le_bytes(*rest.first_chunk().ok_or(TRUNCATED)?);
        rest = rest.get(2 + usize::from(len)..).ok_or(TRUNCATED)?;
    }
    // The name and the comment each end with a zero byte.
    for _ in 0..(flags & (NAME | COMMENT)).count_ones() {
        rest = &rest[rest.iter().position(|byte| *byte == 0).ok_or(TRUNCATED)? + 1..];
    }
    if flags & CHECKSUM == 0 {
        return Ok(rest);
    }
    let expected = crc32fast::hash(&bytes[..bytes.len() - rest.len()]) as u16;
    let (found, rest) = rest.split_first_chunk().ok_or(TRUNCATED)?;
    if u16::from_le_bytes(*found) == expected { Ok(rest) } else { Err(DAMAGED) }
}
