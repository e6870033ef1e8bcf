//! Deciding which devices programs may have.
//!
//! A program can make its device write anywhere that the device reaches. So a device is offered only
//! if its DMA is known to go through the IOMMU.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use crate::devices::Devices;
use crate::dmar::Dmar;
use crate::pci::Id;

impl Devices {
    /// Why no device with this `id` is offered although bus 0 has one.
    pub fn why_not_offered(&self, id: Id) -> Option<&'static str> {
        let dmar = self.dmar();
        let mut functions = self.bus.functions().into_iter().filter(|it| self.bus.id(*it) == id);
        functions.find_map(|function| self.objection(&dmar, function))
    }

    /// The numbers on bus 0 of the devices that are asked for and can be confined.
    pub(crate) fn find_offers(&self) -> Vec<u8> {
        let (mut functions, dmar) = (self.bus.functions(), self.dmar());
        functions.retain(|it| {
            self.ids().contains(&self.bus.id(*it))
                && self.iommu().is_ok()
                && self.objection(&dmar, *it).is_none()
        });
        functions
    }

    pub(crate) fn dmar(&self) -> Dmar {
        Dmar::parse(&self.bus.0.dmar().unwrap_or_default())
    }

    fn objection(&self, dmar: &Dmar, function: u8) -> Option<&'static str> {
        // Asking a virtio device would disturb the program that is driving it.
        let device = self.state().and_then(|state| state.device_at(function.into()));
        let is_in_use = device.is_some_and(|device| device.owner != 0);
        if !dmar.units.iter().any(|unit| unit.translates(function)) {
            Some("it is outside the IOMMU's scope, so its DMA could overwrite any memory")
        } else if dmar.used_by_firmware.contains(&function) {
            Some("the firmware has reserved memory for it, and may be using it")
        } else if !is_in_use && self.bus.bypasses_iommu(function) {
            Some("its DMA would bypass the IOMMU; QEMU changes that with iommu_platform=on")
        } else {
            None
        }
    }
}
