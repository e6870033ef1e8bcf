//! `calls [COUNT]` prints the mean time of that many calls of `getpid`, of `pread` for one byte of
//! the file `calls`, and of reading the clock.
#![no_std]
#![no_main]

#[path = "../clock.rs"]
mod clock;
#[path = "../linux.rs"]
mod linux;

use linux_raw_sys::general::{__NR_getpid, __NR_open, __NR_pread64};

const DEFAULT_COUNT: u64 = 20_000;

fn main(start: linux::Start) {
    let (clock, count) = (clock::Clock::find(start), start.number(1));
    let count = if count == 0 { DEFAULT_COUNT } else { count };
    let (file, mut byte) = (linux::call(__NR_open, [c"calls".as_ptr() as u64]), 0u8);
    let byte = (&raw mut byte) as u64;
    let getpid = clock.mean(count, |_| _ = linux::call(__NR_getpid, []));
    let pread = clock.mean(count, |_| assert!(linux::call(__NR_pread64, [file, byte, 1]) == 1));
    let reading = clock.mean(count, |_| _ = clock.now());
    linux::print("getpid in ns: ", getpid);
    linux::print("pread in ns: ", pread);
    linux::print("clock in ns: ", reading);
}
