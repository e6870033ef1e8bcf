//! The version that draws teal discs.
#![no_std]
#![no_main]

bootloader_api::entry_point!(main, config = &kernel::CONFIG);

fn main(info: &'static mut bootloader_api::BootInfo) -> ! {
    let shape = |x: isize, y: isize| x * x + y * y < 80 * 80;
    kernel::run(info, kernel::Version { name: "discs", colour: [0x20, 0xc0, 0xb0], shape })
}
