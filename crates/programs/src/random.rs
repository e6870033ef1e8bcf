//! Random bytes for programs.
//!
//! C libraries and hash tables ask for some at the start, so there always has to be an answer. It
//! comes from the CPU's generator if there is one. Otherwise it comes from the jitter of the clock,
//! which seeds a hash table well, but is not fit for secrets.
#![forbid(unsafe_code)]

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use baton_kho::Checksum;

use crate::host::Host;

/// A hash of all the times at which a word has been asked for.
static POOL: AtomicU64 = AtomicU64::new(0);

pub fn random_word(host: &dyn Host) -> u64 {
    host.random_word().unwrap_or_else(|| from_clock(host))
}

fn from_clock(host: &dyn Host) -> u64 {
    let mut stirred = Checksum::default();
    for word in [POOL.load(Relaxed), host.ticks(), 0, 0] {
        stirred.add(word);
    }
    POOL.store(stirred.get(), Relaxed);
    stirred.get()
}
