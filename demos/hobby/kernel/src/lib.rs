//! A kernel that draws one tile for each step of its count, and now and then hands over to its
//! other version. The next tile shows that the count has come along.
#![no_std]

use core::fmt::{self, Write};

use bootloader_api::config::Mapping;
use bootloader_api::info::{FrameBuffer, PixelFormat};
use bootloader_api::{BootInfo, BootloaderConfig};

const COLUMNS: usize = 16;
const TILES: usize = 9 * COLUMNS;
const TILES_PER_KERNEL: usize = 12;

pub const CONFIG: BootloaderConfig = {
    let mut config = BootloaderConfig::new_default();
    config.mappings.physical_memory = Some(Mapping::Dynamic);
    config
};

/// All that the two versions differ in.
pub struct Version {
    pub name: &'static str,
    /// Red, green and blue.
    pub colour: [u8; 3],
    /// Whether a point is drawn. Its coordinates go from -100 to 100 across a tile.
    pub shape: fn(isize, isize) -> bool,
}

pub fn run(info: &'static mut BootInfo, version: Version) -> ! {
    let mut live = baton_live::start(info).unwrap_or_else(|error| panic!("{error}"));
    let count = live.keep("count", || 0).unwrap_or_else(|error| panic!("{error}"));
    let _ = writeln!(Serial, "hop {}: {} go on from {count}", live.hops(), version.name);

    let screen = info.framebuffer.as_mut().expect("there is no screen");
    if live.hops() == 0 {
        screen.buffer_mut().fill(0);
    }
    for _ in 0..TILES_PER_KERNEL {
        draw(screen, *count, &version);
        *count += 1;
    }
    if *count == TILES {
        halt(format_args!("done: {count} tiles"));
    }

    let successor = versions(info)[(live.hops() as usize + 1) % 2];
    // SAFETY: this kernel has started no device and no other CPU.
    let Err(error) = unsafe { live.kexec(successor) };
    panic!("{error}")
}

/// The two ELF files in the ramdisk, which starts with the size of the first.
fn versions(info: &BootInfo) -> [&[u8]; 2] {
    let start = info.ramdisk_addr.into_option().expect("there is no ramdisk") as *const u8;
    // SAFETY: the ramdisk is mapped there, and nothing writes to it.
    let ramdisk = unsafe { core::slice::from_raw_parts(start, info.ramdisk_len as usize) };
    let (size, files) = ramdisk.split_first_chunk().expect("the ramdisk is empty");
    files.split_at(usize::from_le_bytes(*size)).into()
}

fn draw(screen: &mut FrameBuffer, tile: usize, version: &Version) {
    let (info, mut colour) = (screen.info(), version.colour);
    if info.pixel_format == PixelFormat::Bgr {
        colour.reverse();
    }
    let side = (info.width / COLUMNS).min(info.height * COLUMNS / TILES);
    let (left, top) = (tile % COLUMNS * side, tile / COLUMNS * side);
    let centred = |pixel: usize| (200 * pixel / side) as isize - 100;
    for y in 0..side {
        for x in (0..side).filter(|x| (version.shape)(centred(*x), centred(y))) {
            let at = ((top + y) * info.stride + left + x) * info.bytes_per_pixel;
            screen.buffer_mut()[at..][..3].copy_from_slice(&colour);
        }
    }
}

struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: on a PC these ports are a UART, or nothing.
        let mut port = unsafe { uart_16550::Uart16550::new_port(0x3f8) }.or(Err(fmt::Error))?;
        port.send_bytes_exact(text.as_bytes());
        Ok(())
    }
}

fn halt(last_words: fmt::Arguments<'_>) -> ! {
    let _ = writeln!(Serial, "{last_words}");
    loop {
        core::hint::spin_loop();
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    halt(format_args!("panic: {}", info.message()))
}
