//! Linked at 2 MiB, and with all mappings fixed.
#![no_std]
#![no_main]

mod describe;
mod hopping;

use bootloader_api::BootloaderConfig;
use bootloader_api::config::Mapping::FixedAddress;

const CONFIG: BootloaderConfig = {
    let mut config = BootloaderConfig::new_default();
    config.kernel_stack_size = 100_001;
    config.mappings.kernel_stack = FixedAddress(0x5555_0000_0000);
    config.mappings.boot_info = FixedAddress(0x5555_1000_0ff8);
    config.mappings.framebuffer = FixedAddress(0x5555_2000_0000);
    config.mappings.ramdisk_memory = FixedAddress(0x5555_3000_0000);
    config.mappings.physical_memory = Some(FixedAddress(0x1000_0020_0000));
    config.mappings.page_table_recursive = Some(FixedAddress(0xffff_ff80_0000_0000));
    config
};

bootloader_api::entry_point!(hopping::main, config = &CONFIG);
