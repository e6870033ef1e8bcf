//! Deciding which devices programs may have.
//!
//! A program can make its device write anywhere that the device reaches. So a device is offered only
//! if its DMA is known to go through the IOMMU.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use crate::devices::Devices;
use crate::dmar::Dmar;
use crate::pci::Id;

/// A device that programs may not have. It prints as the device and the cause.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the device {id} at 00:{:02x}.{}: {cause}", .function >> 3, .function & 7)]
#[non_exhaustive]
pub struct Refusal {
    /// The device's number on bus 0.
    pub function: u8,
    /// The device's vendor and model.
    pub id: Id,
    /// Why it cannot be confined.
    pub cause: &'static str,
}

impl Devices {
    /// Each device that is asked for but is not offered, and why.
    pub fn refusals(&self) -> Vec<Refusal> {
        let (dmar, functions) = (self.dmar(), self.bus.functions());
        let asked_for = functions.into_iter().filter(|it| self.ids().contains(&self.bus.id(*it)));
        asked_for.filter_map(|function| self.refusal(&dmar, function)).collect()
    }

    /// Each device that a program has got from an older kernel, and that this one would refuse.
    pub fn refusals_in_use(&self) -> Vec<Refusal> {
        let bound =
            self.state().into_iter().flat_map(|state| &state.devices).filter(|it| it.owner != 0);
        bound.filter_map(|device| self.refusal(&self.dmar(), device.number_on_bus())).collect()
    }

    /// The numbers on bus 0 of the devices that are asked for and can be confined.
    pub(crate) fn find_offers(&self) -> Vec<u8> {
        let (mut functions, dmar) = (self.bus.functions(), self.dmar());
        functions.retain(|it| {
            self.ids().contains(&self.bus.id(*it))
                && self.iommu().is_ok()
                && self.refusal(&dmar, *it).is_none()
        });
        functions
    }

    pub(crate) fn dmar(&self) -> Dmar {
        Dmar::parse(&self.bus.0.dmar().unwrap_or_default())
    }

    pub(crate) fn refusal(&self, dmar: &Dmar, function: u8) -> Option<Refusal> {
        // Asking a virtio device would disturb the program that is driving it.
        let device = self.state().and_then(|state| state.device_at(function.into()));
        let is_in_use = device.is_some_and(|device| device.owner != 0);
        let cause = if !dmar.units.iter().any(|unit| unit.translates(function)) {
            "it is outside the IOMMU's scope, so its DMA could overwrite any memory"
        } else if dmar.used_by_firmware.contains(&function) {
            "the firmware has reserved memory for it, and may be using it"
        } else if !is_in_use && self.bus.bypasses_iommu(function) {
            "its DMA would bypass the IOMMU; QEMU changes that with iommu_platform=on"
        } else {
            return None;
        };
        Some(Refusal { function, id: self.bus.id(function), cause })
    }
}
