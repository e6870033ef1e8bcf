//! The ioctls of `/dev/iommu`.
//!
//! A device can reach none of a program's memory until the program makes an address space for DMA,
//! maps pages in it, and attaches the device to it. These calls do the first two, with the same
//! checks and errors as Linux's iommufd. The address of a page in such a space is its *IOVA*.
#![forbid(unsafe_code)]

use core::ops::Range;

use baton_mem::PAGE_SIZE;
use linux_raw_sys::errno::*;
use zerocopy::IntoBytes;

use crate::devices::Devices;
use crate::format::{Mapping, State};
use crate::requests::*;
use crate::tables::{READ, WRITE, commit};

const FIXED_IOVA: u32 = 1;
const WRITEABLE: u32 = 2;
const READABLE: u32 = 4;
/// A device's write to these addresses is an interrupt and is not translated, so nothing can be
/// mapped there.
const INTERRUPTS: Range<u64> = 0xfee0_0000..0xfef0_0000;

/// The id by which a program knows a space, its page table or a device is the index of the record,
/// plus one of these.
pub const SPACE_IDS: u32 = 1;
pub const TABLE_IDS: u32 = 0x101;
pub const DEVICE_IDS: u32 = 0x201;

impl State {
    /// The index of the space that has this `id`, if the file with the number `iommu` has made it.
    pub(crate) fn space_of(&self, iommu: u32, id: u32) -> Result<usize, u32> {
        let index = id.wrapping_sub(SPACE_IDS) as usize;
        self.spaces.get(index).filter(|space| space.iommu == iommu).and(Some(index)).ok_or(ENOENT)
    }

    pub(crate) fn is_attached(&self, space: usize) -> bool {
        self.devices.iter().any(|device| device.owner != 0 && device.space as usize == space + 1)
    }

    fn mappings_of(&self, space: usize) -> impl Iterator<Item = Range<u64>> + Clone {
        let mappings = self.mappings.iter().filter(move |it| it.space == space as u64 + 1);
        mappings.map(|mapping| mapping.iova..mapping.iova + mapping.len)
    }
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> Option<Range<u64>> {
    Some(one.start.max(other.start)..one.end.min(other.end)).filter(|range| !range.is_empty())
}

impl Devices {
    /// Answers the ioctl `number` on the `/dev/iommu` that is the file `iommu`.
    pub(crate) fn iommufd_ioctl(
        &mut self,
        iommu: u32,
        number: u32,
        mut request: Request<'_>,
    ) -> Result<(), u32> {
        match number {
            IOMMU_IOAS_ALLOC => self.alloc_space(iommu, request),
            IOMMU_DESTROY => self.destroy(iommu, request.read_strictly::<Destroy>()?.id),
            IOMMU_IOAS_IOVA_RANGES => self.ranges(iommu, request),
            IOMMU_IOAS_MAP => self.map(iommu, request),
            IOMMU_IOAS_UNMAP => self.unmap(iommu, request),
            _ => Err(ENOTTY),
        }
    }

    fn alloc_space(&mut self, iommu: u32, mut request: Request<'_>) -> Result<(), u32> {
        let (mut alloc, tables): (Alloc, _) = (request.read_strictly()?, self.tables()?);
        if alloc.flags != 0 {
            return Err(EOPNOTSUPP);
        }
        let space = tables.raw.state.spaces.iter().position(|it| it.iommu == 0).ok_or(ENOMEM)?;
        alloc.out_ioas_id = SPACE_IDS + space as u32;
        request.answer(alloc)?;
        tables.reset(space);
        commit(&mut tables.raw.state.spaces[space].iommu, iommu);
        Ok(())
    }

    fn destroy(&mut self, iommu: u32, id: u32) -> Result<(), u32> {
        let state = &mut self.tables()?.raw.state;
        let device = state.devices.get(id.wrapping_sub(DEVICE_IDS) as usize);
        let table = state.space_of(iommu, id.wrapping_sub(TABLE_IDS).wrapping_add(SPACE_IDS));
        let space = state.space_of(iommu, id);
        if device.is_some_and(|device| device.owner != 0 && device.iommu == iommu)
            || table.or(space).is_ok_and(|space| state.is_attached(space))
        {
            return Err(EBUSY);
        }
        commit(&mut state.spaces[space?].iommu, 0);
        Ok(())
    }

    /// The ranges of IOVAs in which a mapping can lie.
    fn allowed(&mut self) -> Result<[Range<u64>; 2], u32> {
        let reach =
            self.iommu().or(Err(ENODEV))?.iova_end().min(self.tables()?.location.iova_end());
        Ok([0..INTERRUPTS.start, INTERRUPTS.end..reach])
    }

    fn ranges(&mut self, iommu: u32, mut request: Request<'_>) -> Result<(), u32> {
        let mut ranges: Ranges = request.read_strictly()?;
        if ranges.__reserved != 0 {
            return Err(EOPNOTSUPP);
        }
        self.tables()?.raw.state.space_of(iommu, ranges.ioas_id)?;
        let allowed = self.allowed()?.map(|range| [range.start, range.end - 1]);
        let fitting = allowed.len().min(ranges.num_iovas as usize);
        request.client.write(ranges.allowed_iovas, allowed[..fitting].as_bytes())?;
        (ranges.num_iovas, ranges.out_iova_alignment) = (allowed.len() as u32, PAGE_SIZE);
        request.answer(ranges)?;
        if fitting < allowed.len() { Err(EMSGSIZE) } else { Ok(()) }
    }

    fn map(&mut self, iommu: u32, mut request: Request<'_>) -> Result<(), u32> {
        let mut map: Map = request.read_strictly()?;
        let space = self.check_map(iommu, &map)?;
        let iova = self.choose_iova(space, &map)?;
        let (virt, len, tables) = (map.user_va, map.length, self.tables()?);
        let mappings = &tables.raw.state.mappings;
        let index =
            mappings.iter().position(|it| !tables.raw.state.has_space(it.space)).ok_or(ENOMEM)?;

        let has = |flag: u32, bit: u64| if map.flags & flag != 0 { bit } else { 0 };
        let access = has(READABLE, READ) | has(WRITEABLE, WRITE);
        map.iova = iova;
        let outcome = (0..len).step_by(PAGE_SIZE as usize).try_for_each(|offset| {
            let frame = request.client.frame(virt + offset, access & WRITE != 0)?;
            tables.map(space, iova + offset, frame | access).ok_or(ENOMEM)
        });
        let outcome = outcome.and_then(|()| request.answer(map));
        if outcome.is_ok() {
            tables.raw.state.mappings[index] = Mapping { virt, iova, len, space: 0 };
            commit(&mut tables.raw.state.mappings[index].space, space as u64 + 1);
        } else {
            tables.unmap(space, iova..iova + len);
        }
        self.flush_iommu();
        outcome
    }

    /// Checks the arguments of `map`, and returns the index of the space that it names.
    fn check_map(&mut self, iommu: u32, map: &Map) -> Result<usize, u32> {
        if map.flags & !(FIXED_IOVA | WRITEABLE | READABLE) != 0 || map.__reserved != 0 {
            return Err(EOPNOTSUPP);
        } else if map.iova == u64::MAX || map.length == u64::MAX {
            return Err(EOVERFLOW);
        } else if map.flags & (WRITEABLE | READABLE) == 0 {
            return Err(EINVAL);
        }
        let space = self.tables()?.raw.state.space_of(iommu, map.ioas_id)?;
        if map.length == 0 || map.length > u64::MAX - PAGE_SIZE {
            return Err(EINVAL);
        }
        map.user_va.checked_add(map.length).ok_or(EOVERFLOW)?;
        if (map.user_va | map.length).is_multiple_of(PAGE_SIZE) { Ok(space) } else { Err(EINVAL) }
    }

    /// The IOVA that `map` asks for, or the lowest free one if it leaves the choice to the kernel.
    fn choose_iova(&mut self, space: usize, map: &Map) -> Result<u64, u32> {
        let allowed = self.allowed()?;
        let taken = self.tables()?.raw.state.mappings_of(space);
        let check = |iova: u64| {
            if !iova.is_multiple_of(PAGE_SIZE) {
                return Err(EINVAL);
            }
            let last = iova.checked_add(map.length - 1).ok_or(EOVERFLOW)?;
            if !allowed.iter().any(|range| range.contains(&iova) && range.contains(&last)) {
                return Err(EINVAL);
            }
            let is_free = taken.clone().all(|other| overlap(&other, &(iova..last + 1)).is_none());
            if is_free { Ok(iova) } else { Err(EEXIST) }
        };
        if map.flags & FIXED_IOVA != 0 {
            return check(map.iova);
        }
        let starts = taken.clone().map(|other| other.end).chain([PAGE_SIZE, INTERRUPTS.end]);
        starts.filter_map(|iova| check(iova).ok()).min().ok_or(ENOSPC)
    }

    /// Removes the mappings in a range. A range that cuts through a mapping is refused.
    fn unmap(&mut self, iommu: u32, mut request: Request<'_>) -> Result<(), u32> {
        let (mut unmap, tables): (Unmap, _) = (request.read_strictly()?, self.tables()?);
        let state = &tables.raw.state;
        let space = state.space_of(iommu, unmap.ioas_id)?;
        let is_all = unmap.iova == 0 && unmap.length == u64::MAX;
        if !is_all && (unmap.iova == u64::MAX || unmap.length == u64::MAX) {
            return Err(EOVERFLOW);
        }
        let last =
            unmap.iova.checked_add(unmap.length.checked_sub(1).ok_or(EINVAL)?).ok_or(EOVERFLOW)?;
        let range = unmap.iova..last.saturating_add(1);
        let mut touched = state.mappings_of(space).filter(|it| overlap(it, &range).is_some());
        unmap.length = touched.clone().map(|it| it.end - it.start).sum();
        if (unmap.length == 0 && !is_all) || touched.any(|it| overlap(&it, &range) != Some(it)) {
            return Err(ENOENT);
        }
        drop(touched);
        for index in 0..tables.raw.state.mappings.len() {
            let Mapping { iova, len, space: owner, .. } = tables.raw.state.mappings[index];
            if owner == space as u64 + 1 && range.contains(&iova) {
                tables.unmap(space, iova..iova + len);
                commit(&mut tables.raw.state.mappings[index].space, 0);
            }
        }
        self.flush_iommu();
        request.answer(unmap)
    }

    /// Takes from all devices the pages that `program` has in `range`, because those are about to
    /// be freed. Linux would keep the pages allocated for the devices instead. As in Linux, their
    /// IOVAs stay taken until the program unmaps them.
    pub(crate) fn revoke(&mut self, program: u64, range: Range<u64>) {
        let (Some(tables), mut has_changed) = (&mut self.tables, false) else { return };
        for index in 0..tables.raw.state.mappings.len() {
            let state = &tables.raw.state;
            let Mapping { virt, iova, len, space } = state.mappings[index];
            if state.has_space(space)
                && let space = space as usize - 1
                && state.file(state.spaces[space].iommu).is_some_and(|it| it.program == program)
                && let Some(part) = overlap(&(virt..virt + len), &range)
            {
                tables.unmap(space, iova + (part.start - virt)..iova + (part.end - virt));
                has_changed = true;
            }
        }
        if has_changed {
            self.flush_iommu();
        }
    }
}
