//! Reading a shell script, whichever editor has saved it.
//!
//! Editors differ in how they end lines, and some on Windows write UTF-16 or put a byte-order mark
//! at the start. This module accepts all of those, and says how to save a file that it cannot read.
//!
//! ```
//! use baton_console::script;
//!
//! let text = script::decode(b"\xef\xbb\xbfls\r\nmem")?;
//! assert_eq!(script::lines(&text).collect::<Vec<_>>(), ["ls", "mem"]);
//! # Ok::<(), script::Error>(())
//! ```

use alloc::borrow::Cow;
use alloc::string::String;

/// Why some bytes are not a script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It has zero bytes.
    #[error(
        "it has zero bytes, like UTF-16 without a byte-order mark, or UTF-32: save it as UTF-8"
    )]
    /// The script contains zero bytes, so it is probably in an encoding that is not supported.
    ZeroBytes,
    /// The line with this number, counted from 1, is not valid text.
    #[error("line {0} is neither UTF-8 nor UTF-16: save the script as UTF-8")]
    Encoding(usize),
    /// There is no memory for converting the script from UTF-16.
    #[error("out of memory")]
    OutOfMemory,
}

/// Returns the text of a script that is in UTF-8, or in UTF-16 with a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => Cow::Owned(decode_utf16(rest, u16::from_le_bytes)?),
        [0xfe, 0xff, rest @ ..] => Cow::Owned(decode_utf16(rest, u16::from_be_bytes)?),
        _ if bytes.contains(&0) => return Err(Error::ZeroBytes),
        _ => Cow::Borrowed(decode_utf8(bytes)?),
    };
    if text.contains('\0') { Err(Error::ZeroBytes) } else { Ok(text) }
}

fn decode_utf8(bytes: &[u8]) -> Result<&str, Error> {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    if valid.len() == bytes.len() { Ok(valid) } else { Err(bad_line_after(valid)) }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Error> {
    let (units, odd) = bytes.as_chunks();
    let mut text = String::new();
    // One unit of UTF-16 becomes at most three bytes of UTF-8.
    text.try_reserve(3 * units.len()).map_err(|_| Error::OutOfMemory)?;
    for decoded in char::decode_utf16(units.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| bad_line_after(&text))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(bad_line_after(&text)) }
}

/// The error for invalid bytes that follow the text `valid`.
fn bad_line_after(valid: &str) -> Error {
    let starts_a_line = valid.is_empty() || valid.ends_with(['\r', '\n']);
    Error::Encoding(lines(valid).count() + usize::from(starts_a_line))
}

/// The lines of `text`, each of which ends with CR, LF, CRLF or the end of the text. A script that
/// was joined from several files may have a byte-order mark for each, so such marks are dropped
/// from the start of every line.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    let lines = text.lines().flat_map(|line| line.strip_suffix('\r').unwrap_or(line).split('\r'));
    lines.map(|line| line.trim_start_matches('\u{feff}'))
}
