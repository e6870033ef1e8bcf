//! Making and freeing the device table, and taking devices away from their programs.
//!
//! A device goes on with its DMA whatever the kernel does. So wherever a page is about to be freed,
//! the device first loses its way to that page, and the IOMMU then drops what it has cached.

use alloc::vec::Vec;
use core::cell::OnceCell;
use core::sync::atomic::Ordering::Relaxed;

use baton_kho::{Kept, Outgoing};
use baton_mem::{Memory, PAGE_SIZE, Span};

use crate::dmar::Unit;
use crate::format::{Device, DeviceTable, File, Location, State};
use crate::iommu::{Iommu, NoIommu};
use crate::pci::{Bus, Id};
use crate::platform::Platform;
use crate::tables::{Tables, commit};

/// All devices that programs can have. The first `open` of one of their files makes the device
/// table and turns the IOMMU's translation on. Both are undone at the first hop at which no such
/// file is open.
pub struct Devices {
    pub(crate) bus: Bus,
    ids: Vec<Id>,
    /// Finding the IOMMU and scanning the bus are slow, so each is put off until its first use.
    iommu: OnceCell<Result<Iommu, NoIommu>>,
    functions: OnceCell<Vec<u8>>,
    pub(crate) tables: Option<Tables>,
    /// The owner of the pages that `tables` refers to. The two are set and cleared together.
    kept: Option<Kept<Location>>,
    /// Whether devices may be running on a device table that came in, and that this kernel has not
    /// adopted.
    pub(crate) has_unadopted: bool,
    pub(crate) room: Room,
}

/// What an `open` does if no free block is large enough for the device table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Room {
    /// It fails, because the kernel cannot make room.
    Never,
    /// It asks for room, and waits.
    OnRequest,
    Wanted,
    /// It fails, because the kernel has just tried to make room.
    Tried,
}

/// One device, as the shell shows it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Listing {
    /// The N of `/dev/vfio/devices/vfioN`. It is `None` for a device that only an earlier kernel
    /// has offered.
    pub number: Option<usize>,
    /// The device's number on bus 0: eight times its slot, plus its function.
    pub function: u8,
    /// The device's vendor and model.
    pub id: Id,
    /// The id of the program that has bound the device.
    pub owner: Option<u64>,
    /// How many bytes are mapped for the device's DMA.
    pub mapped: u64,
    /// How many of the device's accesses the IOMMU is known to have refused. It records only the
    /// first of a burst.
    pub faults: u64,
    /// The address of the page of the last refused access.
    pub last_fault: u64,
}

impl Device {
    pub(crate) fn number_on_bus(&self) -> u8 {
        self.function.wrapping_sub(1) as u8
    }
}

impl Devices {
    /// Offers programs each device that has one of these `ids`.
    pub fn new(platform: &'static dyn Platform, ids: Vec<Id>) -> Self {
        Self {
            bus: Bus(platform),
            ids,
            iommu: OnceCell::new(),
            functions: OnceCell::new(),
            tables: None,
            kept: None,
            has_unadopted: false,
            room: Room::Never,
        }
    }

    /// Makes an `open` wait if memory is too fragmented for the device table. The kernel has to
    /// look at [`Self::wanted_block`] now and then.
    pub fn waiting_for_room(self) -> Self {
        Self { room: Room::OnRequest, ..self }
    }

    /// The size of the block of free memory for which an `open` is waiting, if one is.
    pub fn wanted_block(&self) -> Option<u64> {
        (self.room == Room::Wanted).then_some(size_of::<DeviceTable>() as u64)
    }

    /// Lets the `open` that is waiting try once more.
    pub fn end_wait_for_room(&mut self) {
        if self.room == Room::Wanted {
            self.room = Room::Tried;
        }
    }

    /// The ids of the devices that are offered.
    pub fn ids(&self) -> &[Id] {
        &self.ids
    }

    pub(crate) fn iommu(&self) -> Result<Iommu, NoIommu> {
        *self.iommu.get_or_init(|| Iommu::find(self.bus.0))
    }

    /// The numbers on bus 0 of the devices that are offered.
    pub(crate) fn functions(&self) -> &[u8] {
        self.functions.get_or_init(|| self.find_offers())
    }

    /// Turns off the IOMMUs' remapping of interrupts, which Linux or the firmware may have left on.
    /// It would block the interrupts of the I/O APIC. Returns `false` if a unit does not obey.
    pub fn stop_interrupt_remapping(&self) -> bool {
        let stop = |unit: &Unit| Iommu::at(self.bus.0, unit.addr)?.stop_interrupt_remapping();
        self.dmar().units.iter().filter(|unit| stop(unit).is_none()).count() == 0
    }

    /// Whether there is a device table, and it is part of this kernel's outgoing handover.
    pub(crate) fn is_preserved(&self) -> bool {
        self.kept.as_ref().is_some_and(Kept::is_preserved)
    }

    pub(crate) fn state(&self) -> Option<&State> {
        self.tables.as_ref().map(|tables| &tables.raw.state)
    }

    /// Lists each device that is offered or in use.
    pub fn list(&self) -> Result<Vec<Listing>, NoIommu> {
        self.iommu()?;
        self.count_faults();
        let listing = |function: u8| {
            let number = self.functions().iter().position(|other| *other == function);
            let id = self.bus.id(function);
            let mut listing =
                Listing { number, function, id, owner: None, mapped: 0, faults: 0, last_fault: 0 };
            let found = self.state().and_then(|it| Some((it, it.device_at(function.into())?)));
            let Some((state, device)) = found else { return number.and(Some(listing)) };
            let mappings =
                state.mappings.iter().filter(|it| it.space != 0 && it.space == device.space.into());
            listing.owner = state.file(device.owner).map(|file| file.program);
            listing.mapped = mappings.map(|mapping| mapping.len).sum();
            listing.faults = device.faults.load(Relaxed);
            listing.last_fault = device.last_fault.load(Relaxed);
            Some(listing)
        };
        Ok(self.bus.functions().into_iter().filter_map(listing).collect())
    }

    /// Counts the faults that the IOMMU has recorded, and clears them so that it can record more.
    pub fn count_faults(&self) {
        if let Some(state) = self.state().filter(|_| self.is_preserved())
            && let Ok(iommu) = self.iommu()
        {
            iommu.take_faults(|source, addr| {
                if let Some(device) = state.device_at(source) {
                    device.faults.fetch_add(1, Relaxed);
                    device.last_fault.store(addr, Relaxed);
                }
            });
        }
    }

    /// Makes the device table, and turns translation on.
    pub(crate) fn open_table(&mut self, outgoing: &mut Outgoing) -> Option<()> {
        let (memory, levels) = (outgoing.memory(), self.iommu().ok()?.levels());
        let mut pages =
            memory.alloc_pages(size_of::<DeviceTable>() as u64, PAGE_SIZE, Span::ALL).ok()?;
        pages.fill(0);
        let kept = Kept::with_table(Location { levels, addr: pages.span().addr() }, pages).ok()?;
        // SAFETY: the pages have just been allocated from `memory`.
        unsafe { self.use_table(memory, kept) }.set_up();
        let outcome = self.activate(outgoing).ok();
        if outcome.is_none() {
            self.close_table(outgoing);
        }
        outcome
    }

    /// Makes the table that `kept` owns the one in use.
    ///
    /// # Safety
    /// 1. That table lies in `memory`, at the address that `kept` holds.
    pub(crate) unsafe fn use_table(
        &mut self,
        memory: &Memory,
        kept: Kept<Location>,
    ) -> &mut Tables {
        let location = *self.kept.insert(kept).get();
        // SAFETY: any bytes are a table, and `close_table` drops the reference before it frees it.
        let raw = unsafe { &mut *memory.ptr(location.addr).cast() };
        self.tables.insert(Tables { raw, location })
    }

    /// Preserves the device table, and makes sure that the IOMMU translates by it.
    pub(crate) fn activate(&mut self, outgoing: &mut Outgoing) -> anyhow::Result<()> {
        let Some(kept) = self.kept.as_mut().filter(|kept| !kept.is_preserved()) else {
            return Ok(());
        };
        kept.preserve(outgoing)?;
        let root = kept.get().addr;
        anyhow::ensure!(self.iommu()?.turn_on(root).is_some(), "the IOMMU does not answer");
        Ok(())
    }

    /// Takes each device from its program, turns translation off, and frees the device table.
    ///
    /// # Panics
    /// If the table is preserved in another handover than `outgoing`.
    pub(crate) fn close_table(&mut self, outgoing: &mut Outgoing) {
        self.close_files(&|_, _| true);
        self.tables = None;
        let Some(kept) = self.kept.take() else { return };
        if let Ok(iommu) = self.iommu() {
            iommu.turn_off();
        }
        kept.withdraw(outgoing);
    }

    /// Whether the IOMMU is translating for devices that came in, and that this kernel has not
    /// adopted.
    pub fn are_unadopted_running(&self) -> bool {
        self.has_unadopted && self.iommu().is_ok_and(Iommu::is_on)
    }

    /// Stops the devices that this kernel has not adopted. It cannot tell which pages they use, so
    /// this has to come before any page is freed that they might.
    pub(crate) fn stop_unadopted(&self) {
        if self.are_unadopted_running()
            && let Ok(iommu) = self.iommu()
        {
            self.disable_all_dma();
            iommu.turn_off();
            log::warn!("the devices that came in are stopped, since their pages may be freed now");
        }
    }

    fn disable_all_dma(&self) {
        for function in self.bus.functions() {
            self.bus.disable_dma(function);
        }
    }

    /// Makes a change to the tables take effect: afterwards no device reaches a page that the
    /// tables do not lead to. If the IOMMU does not answer, all devices lose DMA instead.
    pub(crate) fn flush_iommu(&self) {
        if self.iommu().is_ok_and(|iommu| iommu.invalidate().is_none()) {
            self.disable_all_dma();
        }
    }

    /// Closes each file for whose number and record `is_chosen` holds, and frees all that only
    /// those files needed. The files are marked first, so a later call finishes what a crash has
    /// cut short.
    pub(crate) fn close_files(&mut self, is_chosen: &dyn Fn(u32, &File) -> bool) {
        let Some(tables) = &mut self.tables else { return };
        for (number, file) in (1..).zip(&mut tables.raw.state.files) {
            if is_chosen(number, file) {
                commit(&mut file.is_closed, 1);
            }
        }
        let mut has_changed = false;
        for index in 0..tables.raw.state.devices.len() {
            let (state, device) = (&tables.raw.state, &tables.raw.state.devices[index]);
            if device.owner != 0 && state.file(device.owner).is_none_or(|it| it.is_closed != 0) {
                let function = device.number_on_bus();
                self.bus.disable_dma(function);
                tables.block(function);
                commit(&mut tables.raw.state.devices[index].space, 0);
                commit(&mut tables.raw.state.devices[index].owner, 0);
                has_changed = true;
            }
        }
        // A `/dev/iommu` and its spaces stay for as long as a device is bound to it.
        let state = &mut tables.raw.state;
        for (number, file) in (1..).zip(&mut state.files).filter(|(_, file)| file.is_closed != 0) {
            if !state.devices.iter().any(|device| device.owner != 0 && device.iommu == number) {
                for space in state.spaces.iter_mut().filter(|space| space.iommu == number) {
                    commit(&mut space.iommu, 0);
                }
                has_changed |= file.program != 0;
                commit(&mut file.program, 0);
            }
        }
        if has_changed {
            self.flush_iommu();
        }
    }
}
