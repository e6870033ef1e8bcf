//! Lets a watchdog tell long work from a hang.
//!
//! A watchdog takes a kernel for hung if it has given no sign of life for some seconds, but honest
//! work on gigabytes can take longer than that. Such work therefore calls [`note`] now and then,
//! and the watchdog listens. Few loops have to do so themselves, because most long work passes
//! through a place that makes the call:
//!
//! | work | passes through |
//! | --- | --- |
//! | on many pages | the page allocator of a [`Memory`](crate::Memory) |
//! | on a large handover or tree | [`DirectMap`](crate::DirectMap) |
//! | on many files | the store's lookup of a page of its index |
//! | on many bytes | [`steps`] and [`steps_mut`] |
#![forbid(unsafe_code)]

#[cfg(not(feature = "core-only"))]
pub use crate::extras::listener::listen;

/// The most bytes that are worked on between two calls of [`note`].
pub const STEP: usize = 1 << 20;

/// Tells the listener, if there is one, that work is going on.
#[inline(never)]
pub fn note() {
    #[cfg(not(feature = "core-only"))]
    crate::extras::listener::call();
}

/// Splits `bytes` into pieces of at most [`STEP`] bytes, and calls [`note`] before each piece.
pub fn steps(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.chunks(STEP).inspect(|_| note())
}

/// Like [`steps`], for bytes that are to be written.
pub fn steps_mut(bytes: &mut [u8]) -> impl Iterator<Item = &mut [u8]> {
    bytes.chunks_mut(STEP).inspect(|_| note())
}

/// Fills `bytes` with zeros, and reports progress on the way.
pub fn zero(bytes: &mut [u8]) {
    for step in steps_mut(bytes) {
        step.fill(0);
    }
}

/// The index of the first byte for which `wanted` is true. The search reports progress on the way.
pub fn position(bytes: &[u8], wanted: impl Fn(&u8) -> bool) -> Option<usize> {
    let mut numbered = steps(bytes).enumerate();
    numbered.find_map(|(number, step)| Some(number * STEP + step.iter().position(&wanted)?))
}
