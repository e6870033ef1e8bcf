//! The devices as they lie in memory and are handed over: the subtree `baton-devices`.
//!
//! ```text
//! Blob ──> Board: | root table | contexts of bus 0 | of other buses | page tables | State |
//!                        └───────────────┴──> a space's first table ──> ... ──> a program's pages
//! ```
//!
//! Every page is preserved at order 0. The state is sound at every instruction, whenever the kernel
//! crashes: one word puts a record to use, and is written last.
//!
//! A record refers to another by its index plus 1, and 0 stands for none.
#![expect(missing_docs, reason = "the rest of the fields say what their names do")]

use core::sync::atomic::AtomicU64;

use zerocopy::{FromBytes, Immutable, IntoBytes};

#[expect(deprecated, reason = "the old name stays at its old path")]
pub use crate::deprecated::Board;

pub const NAME: &str = "baton-devices";
pub const VERSION: u32 = 1;
/// What an image that adopts this version has among the versions of programs that it adopts.
pub const ABILITY: u32 = 16 + VERSION;

pub const MAX_FILES: usize = 32;
pub const MAX_DEVICES: usize = 8;
pub const MAX_SPACES: usize = 8;
pub const MAX_MAPPINGS: usize = 256;
/// Each table of the lowest level maps 2 MiB.
pub const MAX_TABLES: usize = 248;

/// What the subtree's blob holds after its magic and its version. These two numbers are also all
/// that it takes to compute the entries of a [`DeviceTable`] that point into the table itself.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
pub(crate) struct Location {
    /// The number of levels of each space's page tables: 3 or 4.
    pub levels: u32,
    /// The physical address of the [`DeviceTable`].
    pub addr: u64,
}

/// The entry for a bus in the root table, or that for a function in a table of contexts.
pub type Context = [u64; 2];

#[derive(FromBytes)]
#[repr(C, align(4096))]
pub struct DeviceTable {
    pub root: [Context; 256],
    pub bus_0: [Context; 256],
    /// Like each device that no program has had, all of them reach all memory.
    pub other_buses: [Context; 256],
    /// Each space starts at the one with its own index.
    pub tables: [[u64; 512]; MAX_TABLES],
    pub state: State,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct State {
    pub files: [File; MAX_FILES],
    pub devices: [Device; MAX_DEVICES],
    pub spaces: [Space; MAX_SPACES],
    pub mappings: [Mapping; MAX_MAPPINGS],
    pub uses: [TableUse; MAX_TABLES],
}

/// An open `/dev/iommu` or device.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct File {
    /// Its id, or 0 if the record is not in use.
    pub program: u64,
    /// 0 for `/dev/iommu`.
    pub device: u32,
    /// A `/dev/iommu` stays for as long as a device is bound to it.
    pub is_closed: u32,
}

/// A device that has been opened.
#[derive(FromBytes)]
#[repr(C)]
pub struct Device {
    /// Its number on bus 0 plus 1, or 0 if the record is not in use.
    pub function: u32,
    /// The file that has bound it.
    pub owner: u32,
    /// The `/dev/iommu` that it is bound to.
    pub iommu: u32,
    /// The space that it is attached to.
    pub space: u32,
    /// Measuring them stops the device, so that is done only when it is bound.
    pub bars: [Bar; 6],
    pub faults: AtomicU64,
    pub last_fault: AtomicU64,
}

#[derive(Clone, Copy, Default, FromBytes)]
#[repr(C)]
pub struct Bar {
    pub addr: u64,
    /// 0 unless it is memory.
    pub size: u64,
    /// The program sees and writes this in place of the register, and can change these bits of it.
    pub shown: u32,
    pub writable: u32,
}

/// An address space for DMA.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Space {
    /// The `/dev/iommu` that has made it, or 0 if the record is not in use.
    pub iommu: u32,
    pub unused: u32,
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Mapping {
    /// Where the program has the pages, and where the device has them.
    pub virt: u64,
    pub iova: u64,
    pub len: u64,
    /// 0 if the record is not in use.
    pub space: u64,
}

/// What a page table is for. It is free if its space is.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct TableUse {
    pub space: u8,
    /// The lowest is 1.
    pub level: u8,
}

// Released kernels hand these over. A change to them needs a new `VERSION`.
const _: () = assert!(size_of::<DeviceTable>() == 254 << 12 && size_of::<State>() == 10672);

impl State {
    /// Whether the `space` that a record refers to is in use.
    pub(crate) fn has_space(&self, space: u64) -> bool {
        let record = space.checked_sub(1).and_then(|index| self.spaces.get(index as usize));
        record.is_some_and(|space| space.iommu != 0)
    }

    /// The record of the device with this PCI address: its bus times 256, plus its number there.
    pub(crate) fn device_at(&self, address: u16) -> Option<&Device> {
        self.devices.iter().find(|device| device.function == u32::from(address) + 1)
    }

    /// The file that a record refers to, if it is in use.
    pub(crate) fn file(&self, file: u32) -> Option<&File> {
        self.files.get(file.checked_sub(1)? as usize).filter(|file| file.program != 0)
    }
}
