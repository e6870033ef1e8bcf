//! Asking a virtio device whether its DMA goes through the IOMMU.
//!
//! A virtio device is part of the hypervisor, and by default reads the guest's memory directly,
//! whatever ACPI says. Only one that offers the feature `ACCESS_PLATFORM` is confined.
#![forbid(unsafe_code)]

use virtio_drivers::transport::pci::bus::{DeviceFunction, PciRoot};

use crate::pci::Bus;

const VENDOR_SPECIFIC: u8 = 9;
/// The kinds of virtio's capabilities. The first says where the registers with the features are.
/// The second is a window in configuration space through which any register can be reached.
const COMMON_REGISTERS: u16 = 1;
const WINDOW: u16 = 5;
/// Where the fields of such a capability lie.
const BAR: u8 = 4;
const OFFSET: u8 = 8;
const LENGTH: u8 = 12;
const DATA: u8 = 16;
/// The first register chooses which 32 features the second shows.
const FEATURE_SELECT: u32 = 0;
const FEATURES: u32 = 4;
const ACCESS_PLATFORM: u32 = 33;

impl Bus {
    pub fn bypasses_iommu(self, function: u8) -> bool {
        let id = self.0.read_config(function, 0);
        let is_virtio = id as u16 == 0x1af4 && (0x1000..0x1080).contains(&(id >> 16));
        is_virtio && self.has_feature(function, ACCESS_PLATFORM) != Some(true)
    }

    fn has_feature(self, function: u8, feature: u32) -> Option<bool> {
        let address = DeviceFunction { bus: 0, device: function >> 3, function: function & 7 };
        let root = PciRoot::new(self);
        let find = |kind: u16| {
            let mut all = root.capabilities(address).take(64);
            let found = all.find(|it| it.id == VENDOR_SPECIFIC && it.private_header >> 8 == kind);
            found.map(|it| it.offset).filter(|offset| offset.checked_add(DATA).is_some())
        };
        let (common, window) = (find(COMMON_REGISTERS)?, find(WINDOW)?);
        let read = |offset: u8| self.0.read_config(function, offset);
        let write = |offset: u8, value: u32| self.0.write_config(function, offset, value);
        let aim_at = |register: u32| {
            write(window + BAR, read(common + BAR) & 0xff);
            write(window + OFFSET, read(common + OFFSET).wrapping_add(register));
            write(window + LENGTH, 4);
            window + DATA
        };
        let selected = read(aim_at(FEATURE_SELECT));
        write(aim_at(FEATURE_SELECT), feature / 32);
        let features = read(aim_at(FEATURES));
        write(aim_at(FEATURE_SELECT), selected);
        Some(features >> (feature % 32) & 1 != 0)
    }
}
