//! `holds [COUNT [KIB]]` maps that many pieces of memory, 2 MiB apart, and then sleeps for good.
#![no_std]
#![no_main]

#[path = "../linux.rs"]
mod linux;

const FIRST: u64 = 1 << 32;

fn main(start: linux::Start) {
    for piece in 0..start.number(1) {
        linux::map(FIRST + (piece << 21), start.number(2).max(4) << 10);
    }
    linux::print("pieces held: ", start.number(1));
    loop {
        linux::sleep(1 << 40);
    }
}
