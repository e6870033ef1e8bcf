//! `waits` makes system calls without a pause, and notes how long each takes.
//!
//! Whenever the file `mark` changes its size, it prints the longest wait since the last time, and
//! the last wait during which the kernel has changed.
#![no_std]
#![no_main]

#[path = "../clock.rs"]
mod clock;
#[path = "../linux.rs"]
mod linux;

use core::mem::MaybeUninit;

use linux_raw_sys::general::{__NR_stat, __NR_uname, stat};

/// Six names of 65 bytes each, of which the fourth has the number of the hop.
type Names = [[u8; 65]; 6];
/// Looking at the file takes longer than the other call, so it is done only now and then.
const CALLS_PER_LOOK: u32 = 256;

fn main(start: linux::Start) {
    let clock = clock::Clock::find(start);
    let (mut size, mut kernel) = (size_of_mark(), kernel_hash());
    linux::print("waiting for a mark other than ", size);
    let (mut last, mut longest, mut hop) = (clock.now(), 0, 0);
    let mut before_last = last;
    loop {
        for _ in 0..CALLS_PER_LOOK {
            let (answer, now) = (kernel_hash(), clock.now());
            if answer != kernel {
                hop = now - before_last;
            }
            // The old kernel's last answer may have been read only after the hop.
            before_last = last;
            (kernel, longest, last) = (answer, longest.max(now - last), now);
        }
        let new_size = size_of_mark();
        if new_size != size {
            linux::print("longest wait in us: ", longest.max(clock.now() - last) / 1000);
            linux::print("hop in us: ", hop / 1000);
            (size, longest, last) = (new_size, 0, clock.now());
        }
    }
}

/// A number that changes with the kernel's version.
fn kernel_hash() -> u64 {
    let mut names = MaybeUninit::<Names>::uninit();
    assert!(linux::call(__NR_uname, [names.as_mut_ptr() as u64]) == 0);
    // SAFETY: the call has filled it.
    let version = unsafe { &names.assume_init_ref()[3] };
    version.iter().fold(0, |hash: u64, byte| hash.wrapping_mul(31).wrapping_add((*byte).into()))
}

fn size_of_mark() -> u64 {
    let mut status = MaybeUninit::<stat>::uninit();
    let is_there =
        linux::call(__NR_stat, [c"mark".as_ptr() as u64, status.as_mut_ptr() as u64]) == 0;
    // SAFETY: a call that succeeds has filled it.
    if is_there { unsafe { status.assume_init_ref().st_size as u64 } } else { 0 }
}
