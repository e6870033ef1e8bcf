//! Writes a BIOS disk and a UEFI disk. Both start one version, and have the two in their ramdisk.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

use bootloader::{BootConfig, DiskImageBuilder};

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let squares = env::var("CARGO_BIN_FILE_KERNEL_squares")?;
    let (first, second) =
        (fs::read(&squares)?, fs::read(env::var("CARGO_BIN_FILE_KERNEL_discs")?)?);
    let size_of_first = (first.len() as u64).to_le_bytes().to_vec();
    fs::write(out.join("ramdisk"), [size_of_first, first, second].concat())?;

    let mut quiet = BootConfig::default();
    quiet.frame_buffer_logging = false;
    quiet.serial_logging = false;
    let mut builder = DiskImageBuilder::new(squares.into());
    builder.set_ramdisk(out.join("ramdisk")).set_boot_config(&quiet);
    builder.create_bios_image(&out.join("bios.img"))?;
    builder.create_uefi_image(&out.join("uefi.img"))?;
    Ok(())
}
