//! The start: reserving the crate's memory, and taking over what the predecessor has kept.
//!
//! The crate has to get its three areas before the kernel's allocator owns all free memory. So it
//! picks them from the `Usable` regions, and gives the kernel a new memory map without them. After
//! a kexec it also checks the incoming handover, and copies each entry into the outgoing one.

use core::ops::Range;

use bootloader_api::BootInfo;
use bootloader_api::info::MemoryRegion;
use bootloader_api::info::MemoryRegionKind::{Bootloader, Usable};

use crate::area::{Area, PAGE, as_regions, whole_pages};
use crate::bitmap::Bitmap;
use crate::catalog::MAX_ENTRIES;
use crate::error::Error;
use crate::kexec;
use crate::kho::{Incoming, Outgoing};
use crate::live::Live;
use crate::machine::Machine;
use crate::map::{self, HANDOVER, METADATA, Request, region};
use crate::metadata::find_metadata_area;

/// Linux needs the address and the size of a scratch region to be multiples of this.
const SCRATCH_ALIGN: u64 = 4 << 20;

/// Starts live update with the default [`Options`]. The call is the same after a cold boot and
/// after a kexec.
///
/// Call it before anything else, with the `BootInfo` as the kernel got it. It writes to frames that
/// are `Usable`, and removes them from the memory map in `info`. So build the frame allocator
/// afterwards, or it would hand out the same frames. The mapping of physical memory has to stay in
/// place for as long as the kernel runs.
///
/// This function trusts `info`, and cannot tell whether the kernel has made it up or changed it.
/// With a false memory map or offset, it overwrites memory that is in use.
pub fn start(info: &mut BootInfo) -> Result<Live, Error> {
    Options::default().start(info)
}

/// The sizes of the areas that [`start`] takes.
///
/// A default size shrinks if there is no room for it. A size that is set here has to fit on a cold
/// boot, or the start fails. After a kexec it shrinks too, because a failed start would cut the
/// kernel off from the data that is kept.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    scratch: Option<u64>,
    spare: Option<u64>,
}

/// The physical addresses of the three areas.
struct Places {
    metadata: Range<u64>,
    scratch: Range<u64>,
    spare: Range<u64>,
}

impl Options {
    /// Sets the size of scratch, which holds a successor's file, segments, stack and page tables.
    /// The default is twice what the running kernel would need, and at least 8 MiB.
    pub fn scratch(self, bytes: u64) -> Self {
        Self { scratch: Some(bytes), ..self }
    }

    /// Sets the size of the spare area, which holds the data that this kernel is the first to keep.
    /// The default is an eighth of RAM.
    pub fn spare(self, bytes: u64) -> Self {
        Self { spare: Some(bytes), ..self }
    }

    /// Does what [`start`] does, with these sizes.
    pub fn start(self, info: &mut BootInfo) -> Result<Live, Error> {
        let offset = info.physical_memory_offset.into_option().ok_or(Error::NoPhysicalMemory)?;
        if info.memory_regions.iter().any(|region| region.kind == METADATA) {
            return Err(Error::StartedTwice);
        }
        let metadata_range = find_metadata_area(&info.memory_regions)?;
        // SAFETY: the range is `Usable`, so nothing uses it yet, and it is not so in the map that
        // the kernel will get.
        let mut metadata = unsafe { Area::new(offset, metadata_range.clone()) };
        let map_size = map::size_for(info.memory_regions.len());
        let copy = &mut as_regions(metadata.take(map_size).bytes)[..info.memory_regions.len()];
        copy.copy_from_slice(&info.memory_regions);
        copy.sort_unstable_by_key(|region| (region.start, region.end));
        let machine = Machine::new(info, offset, copy)?;
        let places = self.place(&machine, metadata_range)?;

        let overrides = [
            region(places.metadata.clone(), METADATA),
            region(places.scratch.clone(), Bootloader),
            region(places.spare.clone(), Bootloader),
        ];
        let room = as_regions(metadata.take(map_size).bytes);
        let new_map = map::write(room, machine.map.iter().copied(), &overrides);
        let mut live = Live::new(machine, metadata, places, new_map);
        if let Err(error) = live.take_over() {
            // Hide the bad handover, so that the kernel can call `start` again and begin with
            // nothing kept.
            for region in info.memory_regions.iter_mut().filter(|it| it.kind == HANDOVER) {
                region.kind = Bootloader;
            }
            return Err(error);
        }
        info.memory_regions = new_map.into();
        Ok(live)
    }

    /// Chooses the places of scratch and of the spare area, beside the `metadata` area.
    fn place(self, machine: &Machine, metadata: Range<u64>) -> Result<Places, Error> {
        let map = machine.map;
        // The successor's page tables should lie below 4 GiB, as on a cold boot. Another CPU starts
        // outside long mode, where it can load only 32 bits of their address.
        let find_scratch = |size| {
            let request = |limit| Request { size, align: SCRATCH_ALIGN, limit };
            [1 << 32, u64::MAX]
                .into_iter()
                .find_map(|it| map::find_room(map, request(it), &[&metadata]))
        };
        let default_scratch = (2 * kexec::scratch_for_running(machine)).max(2 * SCRATCH_ALIGN);
        let is_cold_boot = !map.iter().any(|region| region.kind == HANDOVER);
        let size = |stated: Option<u64>, default: u64| match stated {
            Some(bytes) if is_cold_boot => Size::Exactly(bytes),
            _ => Size::UpTo(stated.unwrap_or(default)),
        };
        let scratch =
            choose("scratch", size(self.scratch, default_scratch), SCRATCH_ALIGN, find_scratch)?;

        let ram: u64 = map.iter().filter(|it| map::is_ram(it)).map(|it| it.end - it.start).sum();
        let spare = choose("the spare", size(self.spare, ram / 8), PAGE, |size| {
            map::find_room(
                map,
                Request { size, align: PAGE, limit: u64::MAX },
                &[&metadata, &scratch],
            )
        })?;
        Ok(Places { metadata, scratch, spare })
    }
}

enum Size {
    Exactly(u64),
    UpTo(u64),
}

/// Uses `find` to get a range whose size is a multiple of `unit`. A size that may shrink is cut by
/// a quarter until it fits, and the range is empty if nothing fits.
fn choose(
    what: &'static str,
    size: Size,
    unit: u64,
    find: impl Fn(u64) -> Option<Range<u64>>,
) -> Result<Range<u64>, Error> {
    let mut units = match size {
        Size::Exactly(bytes) => {
            let found = bytes.checked_next_multiple_of(unit).and_then(find);
            return found.ok_or(Error::OutOfMemory { what, bytes });
        }
        Size::UpTo(bytes) => bytes.div_ceil(unit).min(u64::MAX / unit),
    };
    while units > 0 {
        if let Some(range) = find(units * unit) {
            return Ok(range);
        }
        units = units * 3 / 4;
    }
    Ok(0..0)
}

impl Live {
    /// Makes a `Live` that keeps nothing but the ramdisk. `metadata` is the part of the metadata
    /// area that the two memory maps have left over.
    fn new(
        machine: Machine,
        mut metadata: Area<'static>,
        places: Places,
        new_map: &[MemoryRegion],
    ) -> Self {
        let top = map::top_of_ram(machine.map);
        let mut keepable = Bitmap(metadata.take(Bitmap::size_for(top)).into_words());
        for region in new_map.iter().filter(|region| region.kind == Usable) {
            keepable.add(whole_pages(region.start.max(map::FIRST_MIB))..region.end / PAGE * PAGE);
        }
        let mut outgoing = Outgoing::new(metadata, top, places.scratch.clone());
        if let Some(ramdisk) = &machine.ramdisk {
            outgoing.preserved().add(ramdisk.clone());
        }
        // SAFETY: both ranges were `Usable`, and are not so in the map that the kernel will get.
        let [scratch, spare] =
            [places.scratch, places.spare].map(|range| unsafe { Area::new(machine.offset, range) });
        let is_claimed = [false; MAX_ENTRIES];
        Self { machine, outgoing, keepable, is_claimed, metadata: places.metadata, scratch, spare }
    }

    /// Enters all that the predecessor has kept in the outgoing handover, so that it is passed on
    /// whether or not this kernel asks for it.
    fn take_over(&mut self) -> Result<(), Error> {
        if let Some(incoming) = Incoming::find(&self.machine)? {
            self.outgoing.catalog.hops = incoming.catalog.hops.saturating_add(1);
            for (slot, entry) in incoming.catalog.entries.iter().enumerate() {
                self.adopt(slot, *entry)?;
            }
            incoming.invalidate(&self.machine);
        }
        self.outgoing.seal();
        Ok(())
    }
}
