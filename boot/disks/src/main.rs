//! `baton-disks bios|uefi STAGE RAMDISK DISK`
//!
//! A program of its own, so that nothing else waits for `bootloader` to build.

use std::path::PathBuf;

use anyhow::{Result, bail};
use bootloader::{BootConfig, DiskImageBuilder};

fn main() -> Result<()> {
    let args: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [kind, stage, ramdisk, disk] = &args[..] else {
        bail!("usage: baton-disks bios|uefi STAGE RAMDISK DISK")
    };
    let mut quiet = BootConfig::default();
    (quiet.serial_logging, quiet.frame_buffer_logging) = (false, false);
    let mut builder = DiskImageBuilder::new(stage.clone());
    builder.set_ramdisk(ramdisk.clone()).set_boot_config(&quiet);
    match kind.to_str() {
        Some("bios") => builder.create_bios_image(disk),
        Some("uefi") => builder.create_uefi_image(disk),
        _ => bail!("the kind of disk is bios or uefi"),
    }
}
