//! Reading and writing Linux's structures as bytes.
//!
//! The structs of `linux-raw-sys` have padding, so safe code cannot turn them into bytes. The
//! macros here use them only to find out where each field lies and how large it is.

use core::ops::Range;

/// The bytes that a field takes, given its offset and a function that picks it.
pub fn place<T, F>(offset: usize, _: fn(&T) -> &F) -> Range<usize> {
    offset..offset + size_of::<F>()
}

/// The little-endian number in `bytes`.
pub fn number_in(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

pub fn write_number(bytes: &mut [u8], number: u64) {
    bytes.copy_from_slice(&number.to_le_bytes()[..bytes.len()]);
}

/// `place_of!(stat, st_size)` is the range of bytes that this field takes in its struct.
macro_rules! place_of {
    ($layout:ty, $($field:ident).+) => {
        $crate::syscalls::layout::place(
            core::mem::offset_of!($layout, $($field).+),
            |whole: &$layout| &whole.$($field).+,
        )
    };
}

/// `field!(bytes, stat, st_size)` is the value of this field, extended with zeros to a `u64`.
macro_rules! field {
    ($bytes:expr, $layout:ty, $($field:ident).+) => {
        $crate::syscalls::layout::number_in(&$bytes[place_of!($layout, $($field).+)])
    };
}

/// `encode!(stat { st_size: 3 })` is the bytes of this struct, with zeros in all other fields.
macro_rules! encode {
    ($layout:ty { $($($field:ident).+ : $value:expr),* $(,)? }) => {{
        let mut bytes = [0; size_of::<$layout>()];
        $($crate::syscalls::layout::write_number(
            &mut bytes[place_of!($layout, $($field).+)],
            $value as u64,
        );)*
        bytes
    }};
}
