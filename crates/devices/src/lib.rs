//! PCI devices for programs, through the least of Linux's VFIO and iommufd that a polling driver
//! needs. KHO does not depend on this crate.
//!
//! Intel VT-d confines each device to the pages that its program has mapped for it. The IOMMU's
//! tables and all that is open lie in one preserved block, the [`DeviceTable`](format::Board). So a hop
//! touches neither the IOMMU nor any device: the successor only checks what it finds.
//!
//! [`Devices`] is the participant, and the programs' [`Driver`](baton_programs::Driver).
#![no_std]

extern crate alloc;

mod check;
mod deprecated;
mod devices;
mod driver;
pub mod format;
mod iommu;
mod iommufd;
mod participant;
mod pci;
mod platform;
mod requests;
mod tables;
#[cfg(test)]
mod tests;
mod vfio;

pub use self::check::{Summary, claim};
pub use self::devices::{Devices, Listing};
pub use self::iommu::NoIommu;
pub use self::pci::Id;
pub use self::platform::Platform;
