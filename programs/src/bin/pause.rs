//! `pause MILLISECONDS` reads the clock for that long, and prints the longest gap that it has seen.
#![no_std]
#![no_main]

#[path = "../clock.rs"]
mod clock;
#[path = "../linux.rs"]
mod linux;

fn main(start: linux::Start) {
    let (clock, milliseconds) = (clock::Clock::find(start), start.number(1));
    linux::print("spinning for ms: ", milliseconds);
    let (mut last, mut longest) = (clock.now(), 0);
    let end = last.saturating_add(milliseconds.saturating_mul(1_000_000));
    while last < end {
        let now = clock.now();
        (last, longest) = (now, longest.max(now - last));
    }
    linux::print("longest pause in us: ", longest / 1000);
}
