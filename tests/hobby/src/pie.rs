//! Position-independent, and with all mappings dynamic.
#![no_std]
#![no_main]

mod describe;
mod hopping;

use bootloader_api::BootloaderConfig;
use bootloader_api::config::Mapping::Dynamic;

const CONFIG: BootloaderConfig = {
    let mut config = BootloaderConfig::new_default();
    config.mappings.physical_memory = Some(Dynamic);
    config
};

bootloader_api::entry_point!(hopping::main, config = &CONFIG);
