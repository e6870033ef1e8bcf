//! Reading and printing sizes such as `64M`.
//!
//! Sizes appear in boot options, shell commands and messages. One type handles them all, so that a
//! size is spelled in the same way everywhere.

use core::fmt;
use core::str::FromStr;

const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];

/// A number of bytes. Its units are powers of 1024, and may be written in upper or lower case.
///
/// ```
/// use baton_mem::Size;
///
/// for text in ["64m", "64M", "64MB", "64MiB", "0x4000000", "0x40M", "65536k"] {
///     assert_eq!(text.parse(), Ok(Size(64 << 20)));
/// }
/// assert_eq!(Size(3 << 29).to_string(), "1536 MiB");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// Why some text is not a [`Size`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SizeError {
    /// The text is not a whole number with an optional unit.
    #[error("a size is a whole number with an optional unit, such as 4096, 0x1000, 64M or 64MiB")]
    Malformed,
    /// The number of bytes does not fit into 64 bits.
    #[error("the size is too large")]
    TooLarge,
}

impl FromStr for Size {
    type Err = SizeError;

    fn from_str(text: &str) -> Result<Self, SizeError> {
        let hex = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"));
        let (text, radix) = hex.map_or((text, 10), |digits| (digits, 16));
        let end = text.find(|c: char| !c.is_digit(radix)).unwrap_or(text.len());
        let (digits, unit) = text.split_at(end);
        let power = match *unit.as_bytes() {
            [] | [b'b' | b'B'] => Some(0),
            [letter] | [letter, b'b' | b'B'] | [letter, b'i' | b'I', b'b' | b'B'] => b"KMGT"
                .iter()
                .position(|unit| *unit == letter.to_ascii_uppercase())
                .map(|at| at + 1),
            _ => None,
        };
        let power = power.filter(|_| !digits.is_empty()).ok_or(SizeError::Malformed)?;
        let number = u64::from_str_radix(digits, radix).map_err(|_| SizeError::TooLarge)?;
        number.checked_mul(1 << (10 * power)).map(Self).ok_or(SizeError::TooLarge)
    }
}

impl fmt::Display for Size {
    /// Prints the exact size in the largest unit that divides it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = if self.0 == 0 { 0 } else { (self.0.trailing_zeros() / 10).min(4) };
        f.pad(&alloc::format!("{} {}", self.0 >> (10 * power), UNITS[power as usize]))
    }
}
