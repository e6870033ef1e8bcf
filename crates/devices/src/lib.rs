//! PCI devices that keep working while the kernel is replaced.
//!
//! A driver inside the kernel would be gone at a hop. So here the driver is a program, which
//! survives, and this crate gives it its device through Linux's interfaces VFIO and iommufd, as far
//! as a driver without interrupts needs them. Kexec HandOver (KHO) does not depend on this crate.
//!
//! A device reads and writes memory by itself, which is called DMA. The IOMMU, here Intel's VT-d,
//! translates the addresses of those accesses through page tables, and so confines each device to
//! the pages that its program has mapped for it. Those page tables and the records of all that is
//! open lie in one preserved piece of memory, the [`DeviceTable`](format::DeviceTable). So a hop
//! touches neither the IOMMU nor any device, and the successor only checks what it finds.
//!
//! [`Devices`] is both a participant and the programs' [`Driver`](baton_programs::Driver). A kernel
//! passes it to [`Userspace`](baton_programs::Userspace), which stops the devices before it frees
//! their programs.
#![no_std]

extern crate alloc;

mod check;
mod deprecated;
mod devices;
mod dmar;
mod driver;
pub mod format;
mod iommu;
mod iommufd;
mod offer;
mod participant;
mod pci;
mod platform;
mod regions;
mod requests;
mod tables;
#[cfg(test)]
mod tests;
mod vfio;
mod virtio;

pub use self::check::{Summary, claim};
pub use self::devices::{Devices, Listing};
pub use self::iommu::NoIommu;
pub use self::offer::Refusal;
pub use self::pci::Id;
pub use self::platform::Platform;
