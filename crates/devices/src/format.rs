//! The layout of the devices' state in memory, which is also the format of the subtree
//! `baton-devices`.
//!
//! The IOMMU keeps reading its tables during a hop, so they are handed over where they lie. It
//! looks a device's bus up in the *root table*, and the device itself in that bus's table of
//! *contexts*. A context points to the page tables of a *space*, which is an address space for DMA.
//!
//! ```text
//! blob ──> DeviceTable: | root table | contexts of bus 0 | of other buses | page tables | State |
//!
//! root table ──> a device's context ──> a space's root ──> ... ──> a program's pages
//! ```
//!
//! Every page is preserved at order 0. The kernel may crash at any instruction, and the next one
//! has to find a sound state. So each record has one word that says whether it is in use, and that
//! word is written last.
//!
//! A record refers to another by its index plus 1, and 0 stands for none.
#![expect(missing_docs, reason = "the rest of the fields say what their names do")]

use core::sync::atomic::AtomicU64;

use zerocopy::{FromBytes, Immutable, IntoBytes};

#[expect(deprecated, reason = "the old name stays at its old path")]
pub use crate::deprecated::Board;

pub const NAME: &str = "baton-devices";
pub const VERSION: u32 = 1;
/// The number that an image lists among the versions of programs that it adopts, to say that it
/// adopts this version of the devices too.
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

/// An entry of the IOMMU's: one for a bus in the root table, or one for a device in a table of
/// contexts.
pub type Context = [u64; 2];

/// All that is handed over for devices: the IOMMU's tables, and the kernel's records.
#[derive(FromBytes)]
#[repr(C, align(4096))]
pub struct DeviceTable {
    pub root: [Context; 256],
    pub bus_0: [Context; 256],
    /// The contexts that all other buses share. Their devices reach all memory, as does each device
    /// on bus 0 that no program has had.
    pub other_buses: [Context; 256],
    /// The page tables of all spaces. The root of space `n` is table `n`.
    pub tables: [[u64; 512]; MAX_TABLES],
    pub state: State,
}

/// The kernel's records. The IOMMU does not read them.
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
    /// The id of the program that has the file open, or 0 if the record is not in use.
    pub program: u64,
    /// The device that is open, or 0 for `/dev/iommu`.
    pub device: u32,
    /// Not 0 once the file is closed. The record of a closed `/dev/iommu` stays for as long as a
    /// device is bound to it.
    pub is_closed: u32,
}

/// A device that has been opened.
#[derive(FromBytes)]
#[repr(C)]
pub struct Device {
    /// The device's number on bus 0 plus 1, or 0 if the record is not in use.
    pub function: u32,
    /// The file that has bound the device, and so alone may use it.
    pub owner: u32,
    /// The `/dev/iommu` that the device is bound to.
    pub iommu: u32,
    /// The space that the device is attached to.
    pub space: u32,
    /// The device's BARs. Measuring them disturbs the device, so that is done only when it is
    /// bound.
    pub bars: [Bar; 6],
    pub faults: AtomicU64,
    pub last_fault: AtomicU64,
}

/// A base address register (BAR), which says where a range of a device's registers lies.
#[derive(Clone, Copy, Default, FromBytes)]
#[repr(C)]
pub struct Bar {
    pub addr: u64,
    /// The size of the range. It is 0 for a BAR that is unused, or that stands for I/O ports, since
    /// older kernels would take those for memory. The number of ports follows from `writable`.
    pub size: u64,
    /// The program reads and writes `shown` in place of the real BAR, so that it cannot move the
    /// range. It can change only the bits in `writable`.
    pub shown: u32,
    pub writable: u32,
}

/// An address space for DMA.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Space {
    /// The `/dev/iommu` that has made the space, or 0 if the record is not in use.
    pub iommu: u32,
    pub unused: u32,
}

/// A range of a program's memory that is mapped for DMA.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Mapping {
    /// The address of the pages for the program. The device reaches them at `iova`, their I/O
    /// virtual address.
    pub virt: u64,
    pub iova: u64,
    pub len: u64,
    /// The space that has the mapping, or 0 if the record is not in use.
    pub space: u64,
}

/// What a page table is used for. The table is free unless its space is in use.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct TableUse {
    pub space: u8,
    /// The table's level. Those of level 1 lead to pages.
    pub level: u8,
}

// Released kernels hand these structs over, so any change to them needs a new `VERSION`.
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
