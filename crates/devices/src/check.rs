//! Checking the device table that came in, and claiming its pages.
//!
//! A damaged table could let a device write to any page, or make the kernel index outside its
//! records. So the kernel checks all of it before adopting it. Devices may be at work meanwhile, so
//! the check writes nothing.
#![forbid(unsafe_code)]

use core::mem::offset_of;

use baton_kho::{Claims, Error, State as _, Violation};
use baton_mem::{BlockSet, Order, PAGE_SIZE, PhysMemory, Span};
use zerocopy::FromBytes;

use crate::format::{Context, DeviceTable, Location, MAX_SPACES, NAME, State, VERSION};
use crate::tables::{FRAME, READ, WRITE};

const TABLE: &str = "the board of devices";

/// What a sound subtree holds.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// The physical address of the [`DeviceTable`].
    pub board: u64,
    /// How many devices programs have bound.
    pub bound: usize,
}

/// Checks the subtree with this `blob`, and claims the pages of the device table. The pages that
/// devices reach belong to their programs. They are not claimed here, but have to be in `memory`.
pub fn claim(
    blob: &[u8],
    memory: &dyn PhysMemory,
    claims: &mut dyn Claims,
) -> Result<Summary, Error> {
    let location = Location::parse(blob)?;
    location.claim_pages(memory, claims)?;
    let state: State = Checker { memory, location }.read(offset_of!(DeviceTable, state))?;
    let bound = state.devices.iter().filter(|device| device.owner != 0).count();
    Ok(Summary { board: location.addr, bound })
}

impl baton_kho::State for Location {
    const NAME: &str = NAME;
    const VERSION: u32 = VERSION;
    const MAGIC: &[u8] = b"BATNDEVS";

    fn claim_pages(
        &self,
        memory: &dyn PhysMemory,
        claims: &mut dyn Claims,
    ) -> Result<Option<Span>, Error> {
        if !matches!(self.levels, 3 | 4) {
            return Err(Violation::Structure("the IOMMU's tables have an impossible depth").into());
        }
        let start = Violation::check_pointer(TABLE, self.addr)?;
        let span = Span::new(start, size_of::<DeviceTable>() as u64 / PAGE_SIZE);
        let span = span.ok_or(Violation::OutsideRam(TABLE, self.addr))?;
        let checker = Checker { memory, location: *self };
        let state: State = checker.read(offset_of!(DeviceTable, state))?;
        let has_sound_records = checker.check_records(&state);
        has_sound_records.ok_or(Violation::Structure("a record of a device is impossible"))?;
        checker.check_contexts(&state)?;
        checker.check_tables(&state)?;
        for set in BlockSet::touching(span, Order::PAGE) {
            if !claims.claim(set)? {
                return Err(Violation::NotPreserved(TABLE, set.hull().addr()).into());
            }
        }
        Ok(Some(span))
    }
}

struct Checker<'a> {
    memory: &'a dyn PhysMemory,
    location: Location,
}

impl Checker<'_> {
    fn read<T: FromBytes>(&self, offset: usize) -> Result<T, Violation> {
        let addr = self.location.addr + offset as u64;
        self.memory.read(addr).ok_or(Violation::NotPreserved(TABLE, addr))
    }

    /// Returns `None` unless each record refers only to records that are in use and of the right
    /// kind.
    fn check_records(&self, state: &State) -> Option<()> {
        let must = |holds: bool| holds.then_some(());
        let is_iommu = |file: u32| state.file(file).is_some_and(|file| file.device == 0);
        for file in state.files.iter().filter(|file| file.program != 0 && file.device != 0) {
            must(state.devices.get(file.device as usize - 1)?.function != 0)?;
        }
        for (number, device) in (1..).zip(&state.devices) {
            must(device.function <= 256 && (device.owner != 0 || device.space == 0))?;
            if device.owner != 0 {
                let (owner, iommu) = (state.file(device.owner)?, state.file(device.iommu)?);
                // With files of two programs, the device would keep its pages when their program
                // ends.
                must(owner.program == iommu.program)?;
                must(owner.device == number && iommu.device == 0)?;
                if let Some(space) = device.space.checked_sub(1) {
                    must(state.spaces.get(space as usize)?.iommu == device.iommu)?;
                }
                let mut bars = device.bars.iter().filter(|bar| bar.size > 0);
                must(bars.all(|bar| {
                    let is_apart = Span::covering(bar.addr, bar.size).is_some()
                        && self.memory.bytes(bar.addr, 1).is_none();
                    bar.size.is_power_of_two() && bar.addr.is_multiple_of(bar.size) && is_apart
                }))?;
            }
        }
        must(state.spaces.iter().all(|space| space.iommu == 0 || is_iommu(space.iommu)))?;
        must(state.mappings.iter().filter(|it| state.has_space(it.space)).all(|it| {
            (it.virt | it.iova | it.len).is_multiple_of(PAGE_SIZE)
                && it.virt.checked_add(it.len).is_some()
                && it.iova.checked_add(it.len).is_some_and(|end| end <= self.location.iova_end())
        }))
    }

    /// Checks the root table and the contexts. A bound device has to be blocked or attached to its
    /// space. Any other device passes untranslated, or may be blocked if it has a record.
    fn check_contexts(&self, state: &State) -> Result<(), Violation> {
        let root: [Context; 256] = self.read(offset_of!(DeviceTable, root))?;
        let others: [Context; 256] = self.read(offset_of!(DeviceTable, other_buses))?;
        let bus_0: [Context; 256] = self.read(offset_of!(DeviceTable, bus_0))?;
        let is_sound = |(function, context): (u16, &Context)| match state.device_at(function) {
            Some(_) if context[0] == 0 => true,
            Some(device) if device.owner != 0 => {
                device.space != 0
                    && *context == self.location.attached_to(device.space as usize - 1)
            }
            _ => *context == self.location.pass_through(),
        };
        let are_sound =
            root.iter().enumerate().all(|(bus, it)| *it == self.location.root_entry(bus))
                && others.iter().all(|context| *context == self.location.pass_through())
                && (0..).zip(&bus_0).all(is_sound);
        are_sound.then_some(()).ok_or(Violation::Structure("a context of the IOMMU is wrong"))
    }

    /// Checks that each entry leads to a table one level down in the same space, or at level 1 to a
    /// page in `memory` outside the device table.
    fn check_tables(&self, state: &State) -> Result<(), Violation> {
        const BAD: Violation = Violation::Structure("a table of the IOMMU has a bad entry");
        for space in (0..MAX_SPACES).filter(|space| state.spaces[*space].iommu != 0) {
            let root = state.uses[space];
            if usize::from(root.space) != space + 1 || u32::from(root.level) != self.location.levels
            {
                return Err(BAD);
            }
        }
        for (index, table) in
            state.uses.iter().enumerate().filter(|(_, it)| state.has_space(it.space.into()))
        {
            let entries: [u64; 512] =
                self.read(offset_of!(DeviceTable, tables) + index * PAGE_SIZE as usize)?;
            for entry in entries.into_iter().filter(|entry| *entry != 0) {
                let (addr, flags) = (entry & FRAME, entry & !FRAME);
                let child = self.location.index_of(entry).map(|child| state.uses[child]);
                let is_in_table =
                    addr.wrapping_sub(self.location.addr) < size_of::<DeviceTable>() as u64;
                if table.level == 1 && flags <= READ | WRITE && !is_in_table {
                    let page = self.memory.bytes(addr, PAGE_SIZE);
                    page.ok_or(Violation::NotPreserved("a page that a device reaches", addr))?;
                } else if flags != READ | WRITE
                    || !child.is_some_and(|it| {
                        it.space == table.space && table.level > 1 && it.level == table.level - 1
                    })
                {
                    return Err(BAD);
                }
            }
        }
        Ok(())
    }
}
