//! Passing on what the firmware has said. A reader who is here for KHO can skip this.
//!
//! The firmware speaks only to the first kernel of a chain. Each later kernel knows just what its
//! predecessor tells it, so whatever Baton drops is lost to a Linux that comes after it. This
//! module reads the parts that lie outside `boot_params`: the rest of a long memory map, and the
//! state of UEFI.
#![forbid(unsafe_code)]

use alloc::vec::Vec;
use core::iter;

use baton_kho::abi::SetupData;
use baton_mem::{PAGE_SIZE, PhysMemory};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::acpi::little_endian;
use crate::params::{BootParams, E820_ENTRIES, E820Entry, EfiInfo, join, split};

/// The kind of a `setup_data` entry that continues the memory map.
const SETUP_E820_EXT: u32 = 1;
/// The kind of a `setup_data` entry that describes UEFI after a kexec.
const SETUP_EFI: u32 = 4;
const HEAD_SIZE: usize = size_of::<SetupData>();
/// The walk of a `setup_data` list stops after this many entries, in case the list has a cycle.
const MAX_SETUP_ENTRIES: usize = 256;
/// The most ranges that are read from `setup_data`. Linux has room for about as many.
const MAX_MORE_E820: usize = 1024;

/// The kind and the data of each entry in the `setup_data` list at `next`. The walk ends at the
/// first entry that cannot be read.
fn setup_data(memory: &dyn PhysMemory, mut next: u64) -> impl Iterator<Item = (u32, &[u8])> {
    let entries = iter::from_fn(move || {
        let head: SetupData = memory.read(next).filter(|_| next != 0)?;
        let data = memory.bytes(next + HEAD_SIZE as u64, head.len.get().into())?;
        next = head.next.get();
        Some((head.kind.get(), data))
    });
    entries.take(MAX_SETUP_ENTRIES)
}

/// Why a memory map may be incomplete.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MapWarning {
    /// This many ranges were left out, because the table has no room for them.
    #[error("the memory map is too long: ignoring {0} small range(s)")]
    TooLong(usize),
    /// The map fills its table, and the loader has passed no further ranges, so it may have dropped
    /// some.
    #[error("the memory map fills all {E820_ENTRIES} entries, so the loader may have cut it")]
    Full,
}

/// Completes the memory map in `params`. A loader passes the ranges that do not fit there as
/// `setup_data`, and this function merges them in.
pub fn complete_e820(params: &mut BootParams, memory: &dyn PhysMemory) -> Result<(), MapWarning> {
    let lists = setup_data(memory, params.header.setup_data.get())
        .filter(|(kind, _)| *kind == SETUP_E820_EXT);
    let mut more = lists.flat_map(|(_, data)| {
        <[E820Entry]>::ref_from_prefix(data).map_or(&[][..], |(entries, _)| entries)
    });
    let entries: Vec<E820Entry> = more.by_ref().take(MAX_MORE_E820).copied().collect();
    if entries.is_empty() {
        return if params.e820().len() < E820_ENTRIES { Ok(()) } else { Err(MapWarning::Full) };
    }
    match params.fit_e820([params.e820(), &entries].concat()) + more.count() {
        0 => Ok(()),
        left_out => Err(MapWarning::TooLong(left_out)),
    }
}

/// Looks up the ACPI root pointer in UEFI's configuration tables, each of which is a GUID and an
/// address. On UEFI, the root pointer need not lie where a BIOS would put it.
pub fn rsdp_from_efi(params: &BootParams, memory: &dyn PhysMemory) -> Option<u64> {
    const ACPI_2: u128 = 0x8188_3cc7_8000_22bc_11d3_e4f1_8868_e871;
    const ACPI_1: u128 = 0x4dc1_3f27_9000_169a_11d3_2d88_eb9d_2d30;
    const GUID_SIZE: u64 = 16;
    const MAX_TABLES: u64 = 1024;
    let efi = &params.efi;
    // The system table gives the number of configuration tables, and then their address.
    let (width, count_offset) = match &efi.signature {
        b"EL64" => (8, 104),
        b"EL32" => (4, 64),
        _ => return None,
    };
    let word = |addr: u64| memory.bytes(addr, width).map(little_endian);
    let count_addr = join(efi.system_table_high, efi.system_table).checked_add(count_offset)?;
    let (count, tables) = (word(count_addr)?, word(count_addr + width)?);
    let find = |guid: u128| {
        let mut entries =
            (0..count.min(MAX_TABLES)).map_while(|at| tables.checked_add(at * (GUID_SIZE + width)));
        word(entries.find(|addr| memory.read(*addr) == Some(guid.to_le_bytes()))? + GUID_SIZE)
    };
    find(ACPI_2).or_else(|| find(ACPI_1))
}

/// What Linux's kexec gives a successor so that it can go on using UEFI's runtime services. Baton
/// does not use those, but keeps this state for a Linux later in the chain.
///
/// A memory map that comes straight from the firmware is not passed on. It lists the memory of
/// UEFI's boot services, which Linux would free even where that memory is preserved.
#[derive(Clone, Debug, Default)]
pub struct EfiState {
    /// The data of the entry `SETUP_EFI`.
    setup: Vec<u8>,
    /// UEFI's memory map, which after a kexec lists the ranges of the runtime services.
    map: Vec<u8>,
}

impl EfiState {
    /// The most bytes that [`Self::pass_on`] returns.
    pub const ROOM: usize = 2 * PAGE_SIZE as usize;

    /// Copies the state that `params` lead to. If there is none, or it is too large, the result is
    /// empty, and the fields about UEFI in `params` are cleared to match.
    pub fn take(params: &mut BootParams, memory: &dyn PhysMemory) -> Self {
        let mut entries = setup_data(memory, params.header.setup_data.get());
        let map_addr = join(params.efi.map_high, params.efi.map);
        if let Some((_, setup)) = entries.find(|(kind, _)| *kind == SETUP_EFI)
            && let Some(map) = memory.bytes(map_addr, params.efi.map_size.get().into())
            && HEAD_SIZE + setup.len().next_multiple_of(8) + map.len() <= Self::ROOM
        {
            return Self { setup: setup.to_vec(), map: map.to_vec() };
        }
        params.efi = EfiInfo::new_zeroed();
        Self::default()
    }

    /// Returns the state as bytes that the caller has to put at `addr`, and makes a successor's
    /// `params` point there. `params` must already have the fields about UEFI that came with this
    /// state.
    pub fn pass_on(&self, params: &mut BootParams, addr: u64) -> Vec<u8> {
        if self.map.is_empty() || params.efi.map_size == 0 {
            params.efi = EfiInfo::new_zeroed();
            return Vec::new();
        }
        let next = core::mem::replace(&mut params.header.setup_data, addr.into());
        let head =
            SetupData { next, kind: SETUP_EFI.into(), len: (self.setup.len() as u32).into() };
        let mut bytes = [head.as_bytes(), &self.setup].concat();
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        (params.efi.map_high, params.efi.map) = split(addr + bytes.len() as u64);
        bytes.extend(&self.map);
        bytes
    }
}
