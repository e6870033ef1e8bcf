//! Printing bytes that may be anything.
//!
//! A terminal treats control characters as commands, so a file's name or content could clear the
//! screen or fake a line of output. This module prints such bytes as visible escapes.

use core::fmt::{self, Write};

/// Prints bytes on one line. Valid UTF-8 appears as it is, except that control characters, like
/// invalid bytes, appear as `\xNN`.
///
/// ```
/// assert_eq!(baton_console::Escaped(b"caf\xc3\xa9\x1b[2J\xff").to_string(), r"café\x1b[2J\xff");
/// ```
pub struct Escaped<T>(pub T);

impl<T: AsRef<[u8]>> fmt::Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_escaped(f, &mut self.0.as_ref().iter().copied(), "")
    }
}

/// Writes `bytes` like [`Escaped`], but lets the control characters in `allowed` through.
pub fn write_escaped(
    out: &mut dyn Write,
    bytes: &mut dyn Iterator<Item = u8>,
    allowed: &str,
) -> fmt::Result {
    let mut decoder = Utf8Decoder::default();
    for byte in bytes {
        let (invalid, decoded) = decoder.push(byte);
        write_hex(out, invalid.bytes())?;
        match decoded {
            Some(c) if c.is_control() && !allowed.contains(c) => {
                write_hex(out, c.encode_utf8(&mut [0; 4]).as_bytes())?
            }
            Some(c) => out.write_char(c)?,
            None => {}
        }
    }
    write_hex(out, decoder.bytes())
}

fn write_hex(out: &mut dyn Write, bytes: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))
}

/// Decodes UTF-8 that arrives one byte at a time. It holds the bytes of the character that is not
/// complete yet.
#[derive(Clone, Copy, Default)]
pub(crate) struct Utf8Decoder {
    bytes: [u8; 4],
    len: usize,
}

impl Utf8Decoder {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    /// Adds a byte, and returns two things: a decoder whose [`Self::bytes`] are the earlier bytes
    /// that have turned out to be invalid, and the character that this byte completes, if any.
    pub fn push(&mut self, byte: u8) -> (Self, Option<char>) {
        let continues = byte & 0xc0 == 0x80;
        let invalid =
            if continues && self.len < 4 { Self::default() } else { core::mem::take(self) };
        self.bytes[self.len] = byte;
        self.len += 1;
        let decoded = str::from_utf8(self.bytes()).ok().and_then(|text| text.chars().next());
        if decoded.is_some() {
            self.len = 0;
        }
        (invalid, decoded)
    }
}
