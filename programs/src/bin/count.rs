//! `count [LAST]` counts, ten times a second. It does not know that kernels can change.
#![no_std]
#![no_main]

#[path = "../linux.rs"]
mod linux;

fn main(start: linux::Start) {
    let last = start.number(1);
    for number in 1..=if last == 0 { u64::MAX } else { last } {
        linux::print("count ", number);
        linux::sleep(100);
    }
}
