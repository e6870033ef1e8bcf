//! Linked at the top, and with all mappings dynamic in the higher half.
#![no_std]
#![no_main]

mod describe;
mod hopping;

use bootloader_api::BootloaderConfig;
use bootloader_api::config::Mapping::Dynamic;

const CONFIG: BootloaderConfig = {
    let mut config = BootloaderConfig::new_default();
    config.mappings.dynamic_range_start = Some(0xffff_8000_0000_0000);
    config.mappings.physical_memory = Some(Dynamic);
    config.mappings.page_table_recursive = Some(Dynamic);
    config
};

bootloader_api::entry_point!(hopping::main, config = &CONFIG);
