//! Reading and writing the memory map of a `BootInfo`.
//!
//! A kernel builds its frame allocator from the `Usable` regions of its memory map. So the way to
//! keep a kernel away from some memory is to give it a map in which that memory has another kind.
//! The start does so for the crate's areas, and a kexec does so for all that is kept.
#![forbid(unsafe_code)]

use core::ops::Range;

use bootloader_api::info::MemoryRegion;
use bootloader_api::info::MemoryRegionKind::{self, Bootloader, UnknownBios, Usable};

use crate::area::PAGE;

/// Marks the page with the `setup_data`, the record that leads to a handover. A `BootInfo` has no
/// field for that address, so it travels as a region of a kind that no firmware uses.
pub const HANDOVER: MemoryRegionKind = UnknownBios(u32::from_be_bytes(*b"KHOI"));
/// Marks the metadata area of the running kernel.
pub const METADATA: MemoryRegionKind = UnknownBios(u32::from_be_bytes(*b"KHOO"));
/// Linux treats all memory below this address as scratch, so KHO preserves nothing there.
pub const FIRST_MIB: u64 = 1 << 20;

pub fn region(range: Range<u64>, kind: MemoryRegionKind) -> MemoryRegion {
    MemoryRegion { start: range.start, end: range.end, kind }
}

/// Whether `region` is RAM that belongs to the kernel, and not to the firmware or a device.
pub fn is_ram(region: &MemoryRegion) -> bool {
    matches!(region.kind, Usable | Bootloader | HANDOVER)
}

pub fn top_of_ram(map: &[MemoryRegion]) -> u64 {
    map.iter().filter(|region| is_ram(region)).map(|region| region.end).max().unwrap_or(0)
}

/// Whether `range` starts at a page boundary, and lies in one region that the kernel's loader has
/// kept out of use. `map` has to be sorted.
pub fn is_reserved(map: &[MemoryRegion], range: &Range<u64>) -> bool {
    let before = &map[..map.partition_point(|region| region.start <= range.start)];
    range.start.is_multiple_of(PAGE)
        && before.last().is_some_and(|region| {
            matches!(region.kind, Bootloader | HANDOVER) && range.end <= region.end
        })
}

/// The kind of range that [`find_room`] is to look for.
pub struct Request {
    pub size: u64,
    pub align: u64,
    /// The range has to end at or below this address.
    pub limit: u64,
}

/// Finds the highest `Usable` range above the first MiB that meets `request`, and overlaps none of
/// the ranges in `taken`.
pub fn find_room(
    map: &[MemoryRegion],
    request: Request,
    taken: &[&Range<u64>],
) -> Option<Range<u64>> {
    let highest_in = |region: &MemoryRegion| {
        let mut end = region.end.min(request.limit);
        loop {
            let start = end.checked_sub(request.size)? / request.align * request.align;
            if start < region.start.max(FIRST_MIB) {
                return None;
            }
            match taken.iter().find(|other| other.start < start + request.size && start < other.end)
            {
                Some(other) => end = other.start,
                None => return Some(start),
            }
        }
    };
    let start = map.iter().filter(|region| region.kind == Usable).filter_map(highest_in).max()?;
    Some(start..start + request.size)
}

/// Writes `regions` to `room` as a memory map, and returns the part of `room` that is filled.
///
/// RAM that lies in one of the `overrides` gets the kind of that override. An override can cut a
/// region into three, so `room` needs two more entries for each. Neighbouring regions of one kind
/// are joined, but the firmware's regions are copied as they are.
pub fn write<'a>(
    room: &'a mut [MemoryRegion],
    regions: impl Iterator<Item = MemoryRegion>,
    overrides: &[MemoryRegion],
) -> &'a mut [MemoryRegion] {
    let mut len = 0;
    for mut rest in regions {
        let overrides = if is_ram(&rest) { overrides } else { &[] };
        while rest.start < rest.end {
            let covering = overrides.iter().find(|it| (it.start..it.end).contains(&rest.start));
            let edges = overrides.iter().flat_map(|it| [it.start, it.end]);
            let end = edges.filter(|edge| *edge > rest.start).fold(rest.end, u64::min);
            let piece = region(rest.start..end, covering.map_or(rest.kind, |it| it.kind));
            match room[..len].last_mut() {
                Some(last)
                    if is_ram(last) && (last.end, last.kind) == (piece.start, piece.kind) =>
                {
                    last.end = end;
                }
                _ => {
                    room[len] = piece;
                    len += 1;
                }
            }
            rest.start = end;
        }
    }
    &mut room[..len]
}

/// The most bytes that [`write`] needs for that many `regions`.
pub fn size_for(regions: usize) -> u64 {
    const MAX_OVERRIDES: usize = 3;
    ((regions + 2 * MAX_OVERRIDES) * size_of::<MemoryRegion>()) as u64
}
