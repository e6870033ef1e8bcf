//! `calls [COUNT]` prints the mean time of that many calls of `getpid`, and of reading the clock.
#![no_std]
#![no_main]

#[path = "../clock.rs"]
mod clock;
#[path = "../linux.rs"]
mod linux;

use linux_raw_sys::general::__NR_getpid;

const DEFAULT_COUNT: u64 = 20_000;

fn main(start: linux::Start) {
    let (clock, count) = (clock::Clock::find(start), start.number());
    let count = if count == 0 { DEFAULT_COUNT } else { count };
    let before = clock.now();
    for _ in 0..count {
        linux::call(__NR_getpid, [0; 3]);
    }
    let between = clock.now();
    for _ in 0..count {
        clock.now();
    }
    let after = clock.now();
    linux::print("getpid in ns: ", (between - before) / count);
    linux::print("clock in ns: ", (after - between) / count);
}
