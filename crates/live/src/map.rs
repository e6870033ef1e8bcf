//! Reading and writing the memory map of a `BootInfo`.
#![forbid(unsafe_code)]

use core::ops::Range;

use bootloader_api::info::MemoryRegion;
use bootloader_api::info::MemoryRegionKind::{self, Bootloader, UnknownBios, Usable};

use crate::area::PAGE;

/// The page with the `setup_data` of a handover. A `BootInfo` has no other place to name it.
pub const HANDOVER: MemoryRegionKind = UnknownBios(u32::from_be_bytes(*b"KHOI"));
/// The metadata of the running kernel.
pub const METADATA: MemoryRegionKind = UnknownBios(u32::from_be_bytes(*b"KHOO"));
/// Linux takes all below this for scratch, so KHO preserves nothing there.
pub const FIRST_MIB: u64 = 1 << 20;

pub fn region(range: Range<u64>, kind: MemoryRegionKind) -> MemoryRegion {
    MemoryRegion { start: range.start, end: range.end, kind }
}

/// Whether it is RAM that the firmware has no use for.
pub fn is_ram(region: &MemoryRegion) -> bool {
    matches!(region.kind, Usable | Bootloader | HANDOVER)
}

pub fn top_of_ram(map: &[MemoryRegion]) -> u64 {
    map.iter().filter(|region| is_ram(region)).map(|region| region.end).max().unwrap_or(0)
}

/// Whether a sorted `map` has `range` as whole pages that its loader has kept out of use.
pub fn is_reserved(map: &[MemoryRegion], range: &Range<u64>) -> bool {
    let before = &map[..map.partition_point(|region| region.start <= range.start)];
    range.start.is_multiple_of(PAGE)
        && before.last().is_some_and(|region| {
            matches!(region.kind, Bootloader | HANDOVER) && range.end <= region.end
        })
}

/// What is looked for in a map.
pub struct Request {
    pub size: u64,
    pub align: u64,
    /// It has to end at or below this.
    pub limit: u64,
}

/// The highest `Usable` range that meets `request`, and overlaps nothing that is `taken`.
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

/// Writes a map of `regions` to `room`, which has two more places for each of the `overrides`.
/// Those give parts of it another kind. Neighbours of one kind are joined, unless they are the
/// firmware's.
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

/// The bytes that [`write`] may need.
pub fn size_for(regions: usize) -> u64 {
    const MAX_OVERRIDES: usize = 3;
    ((regions + 2 * MAX_OVERRIDES) * size_of::<MemoryRegion>()) as u64
}
