//! Telling long work from a hang, for a kernel that has a watchdog.
//!
//! No loop has to think of this, because long work cannot avoid the few places that do:
//!
//! | work | passes through |
//! | --- | --- |
//! | on many pages | the page allocator of a [`Memory`](crate::Memory) |
//! | on a large handover or tree | [`DirectMap`](crate::DirectMap) |
//! | on many files | the lookup of a page of their index |
//! | on many bytes | [`steps`] and [`steps_mut`], as the content of a file does |
#![forbid(unsafe_code)]

use spin::Once;

/// The most bytes in one step.
pub const STEP: usize = 1 << 20;

static LISTENER: Once<fn()> = Once::new();

/// Has `listener` called at each [`note`] from now on. Only the first call counts. The listener
/// must not allocate.
pub fn listen(listener: fn()) {
    LISTENER.call_once(|| listener);
}

/// Says that work is going on.
#[inline(never)]
pub fn note() {
    if let Some(listener) = LISTENER.get() {
        listener();
    }
}

/// `bytes` in pieces, with a note before each.
pub fn steps(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.chunks(STEP).inspect(|_| note())
}

/// The same, to write to.
pub fn steps_mut(bytes: &mut [u8]) -> impl Iterator<Item = &mut [u8]> {
    bytes.chunks_mut(STEP).inspect(|_| note())
}

/// Fills `bytes` with zeros, in steps.
pub fn zero(bytes: &mut [u8]) {
    for step in steps_mut(bytes) {
        step.fill(0);
    }
}

/// Where the first of `bytes` is that is `wanted`, searched in steps.
pub fn position(bytes: &[u8], wanted: impl Fn(&u8) -> bool) -> Option<usize> {
    let mut numbered = steps(bytes).enumerate();
    numbered.find_map(|(number, step)| Some(number * STEP + step.iter().position(&wanted)?))
}
