//! The version that draws amber squares.
#![no_std]
#![no_main]

bootloader_api::entry_point!(main, config = &kernel::CONFIG);

fn main(info: &'static mut bootloader_api::BootInfo) -> ! {
    let shape = |x: isize, y: isize| x.abs() < 75 && y.abs() < 75;
    kernel::run(info, kernel::Version { name: "squares", colour: [0xff, 0xb0, 0x20], shape })
}
