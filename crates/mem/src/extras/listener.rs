//! The function that hears of [`progress`](crate::progress). Only a kernel with a watchdog has one.
#![forbid(unsafe_code)]

use spin::Once;

static LISTENER: Once<fn()> = Once::new();

/// Registers the function that [`note`](crate::progress::note) calls. Only the first registration
/// counts. The listener must not allocate, because allocating calls `note`.
pub fn listen(listener: fn()) {
    LISTENER.call_once(|| listener);
}

/// Progress is noted in the middle of changes that `unsafe` code has to complete. A panic cannot
/// unwind out of a function with this ABI, so a listener that panics ends the program instead.
pub(crate) extern "C" fn call() {
    if let Some(listener) = LISTENER.get() {
        listener();
    }
}
