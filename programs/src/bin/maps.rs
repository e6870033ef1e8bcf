//! `maps COUNT` makes that many mappings of 200 KB, and prints the mean time of replacing one.
#![no_std]
#![no_main]

#[path = "../clock.rs"]
mod clock;
#[path = "../linux.rs"]
mod linux;

use linux_raw_sys::general::__NR_munmap;

const SIZE: u64 = 200_000;
const ROUNDS: u64 = 2000;

fn main(start: linux::Start) {
    let (clock, count) = (clock::Clock::find(start), start.number(1).max(1));
    // SAFETY: this is new memory, with room for that many addresses.
    let mappings = unsafe {
        core::slice::from_raw_parts_mut(linux::map(0, 8 * count) as *mut u64, count as usize)
    };
    for mapping in &mut *mappings {
        replace(mapping);
    }
    let time = clock.mean(ROUNDS, |round| {
        if let Some(mapping) = mappings.get_mut((round * 7919 % count) as usize) {
            linux::call(__NR_munmap, [*mapping, SIZE]);
            replace(mapping);
        }
    });
    // Two mappings that overlap would have lost a mark.
    for mapping in &*mappings {
        // SAFETY: each is mapped.
        assert!(unsafe { *(*mapping as *const u64) } == (&raw const *mapping) as u64);
    }
    linux::print("munmap and mmap in ns: ", time);
}

/// Makes a new mapping, and marks it with the place where its address is kept.
fn replace(mapping: &mut u64) {
    *mapping = linux::map(0, SIZE);
    // SAFETY: it has just been mapped.
    unsafe { *(*mapping as *mut u64) = (&raw const *mapping) as u64 };
}
