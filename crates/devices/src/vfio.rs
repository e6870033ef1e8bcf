//! The calls on a device's file.
//!
//! A program must not be able to start DMA before the IOMMU confines the device. So it first has to
//! *bind* the device to a `/dev/iommu`, which blocks all DMA, and can then *attach* it to a space.
//! The device's registers and its configuration space appear as *regions* of the file.

use baton_mem::PAGE_SIZE;
use baton_programs::Handle;
use linux_raw_sys::errno::*;

use crate::devices::Devices;
use crate::format::Device;
use crate::iommufd::{DEVICE_IDS, SPACE_IDS, TABLE_IDS};
use crate::pci::CONFIG_SIZE;
use crate::regions::{CONFIG_REGION, REGION_STEP};
use crate::requests::*;
use crate::tables::commit;

const REGIONS: u32 = 9;
const IS_PCI: u32 = 2;
const READ_WRITE: u32 = 3;
const MMAP: u32 = 4;

impl Devices {
    fn device(&mut self, index: usize) -> Result<&mut Device, u32> {
        Ok(&mut self.tables()?.raw.state.devices[index])
    }

    /// The device of a file. A file can do nothing with its device until it has bound it.
    pub(crate) fn bound_device(&mut self, handle: Handle) -> Result<&mut Device, u32> {
        let index = self.file(handle)?.device.checked_sub(1).ok_or(EINVAL)? as usize;
        Some(self.device(index)?).filter(|device| device.owner == handle.number).ok_or(EINVAL)
    }

    pub(crate) fn vfio_ioctl(
        &mut self,
        handle: Handle,
        device: usize,
        number: u32,
        mut request: Request<'_>,
    ) -> Result<(), u32> {
        if number == VFIO_DEVICE_BIND_IOMMUFD {
            return self.bind(handle, device, request);
        }
        self.bound_device(handle)?;
        match number {
            VFIO_DEVICE_ATTACH_IOMMUFD_PT => self.attach(device, request),
            VFIO_DEVICE_GET_INFO => {
                let mut info: DeviceInfo = request.read()?;
                (info.flags, info.num_regions, info.num_irqs) = (IS_PCI, REGIONS, 0);
                request.answer(info)
            }
            VFIO_DEVICE_GET_REGION_INFO => self.region_info(device, request),
            _ => Err(ENOTTY),
        }
    }

    fn bind(&mut self, handle: Handle, index: usize, mut request: Request<'_>) -> Result<(), u32> {
        let mut bind: Bind = request.read()?;
        if bind.flags != 0 || bind.iommufd < 0 || self.device(index)?.owner == handle.number {
            return Err(EINVAL);
        }
        let iommu = request.client.handle(bind.iommufd)?;
        let iommu =
            iommu.filter(|it| self.file(*it).is_ok_and(|file| file.device == 0)).ok_or(EBADFD)?;
        if self.device(index)?.owner != 0 {
            return Err(EINVAL);
        }
        // A device that was in use when the offers were made has not been checked fully.
        let function = self.device(index)?.number_on_bus();
        if self.refusal(&self.dmar(), function).is_some() {
            return Err(EPERM);
        }
        bind.out_devid = DEVICE_IDS + index as u32;
        request.answer(bind)?;

        let bus = self.bus;
        bus.disable_dma(function);
        self.tables()?.block(function);
        self.flush_iommu();
        let device = self.device(index)?;
        (device.bars, device.iommu, device.space) = (bus.bars(function), iommu.number, 0);
        commit(&mut device.owner, handle.number);
        Ok(())
    }

    fn attach(&mut self, index: usize, mut request: Request<'_>) -> Result<(), u32> {
        let mut attach: Attach = request.read()?;
        if attach.flags != 0 {
            return Err(EINVAL);
        }
        let state = &self.tables()?.raw.state;
        let (iommu, function) = (state.devices[index].iommu, state.devices[index].number_on_bus());
        // The answer is the id of the space's page table, and a program may attach to that id as
        // well.
        let as_table =
            state.space_of(iommu, attach.pt_id.wrapping_sub(TABLE_IDS).wrapping_add(SPACE_IDS));
        let as_table = as_table.ok().filter(|space| state.is_attached(*space));
        let space = as_table.map_or_else(|| state.space_of(iommu, attach.pt_id), Ok)?;
        attach.pt_id = TABLE_IDS + space as u32;
        request.answer(attach)?;

        self.tables()?.block(function);
        self.flush_iommu();
        commit(&mut self.device(index)?.space, space as u32 + 1);
        self.tables()?.attach(function, space);
        self.flush_iommu();
        Ok(())
    }

    fn region_info(&mut self, index: usize, mut request: Request<'_>) -> Result<(), u32> {
        let mut info: RegionInfo = request.read()?;
        let region = u64::from(info.index);
        (info.size, info.flags) = match self.device(index)?.bars.get(region as usize) {
            Some(bar) if bar.size >= PAGE_SIZE => (bar.size, READ_WRITE | MMAP),
            Some(bar) if bar.size > 0 => (bar.size, READ_WRITE),
            Some(bar) if bar.ports() > 0 => (bar.ports(), READ_WRITE),
            _ if region == CONFIG_REGION => (CONFIG_SIZE, READ_WRITE),
            _ if region < CONFIG_REGION => (0, 0),
            _ => return Err(EINVAL),
        };
        (info.offset, info.cap_offset) = (region * REGION_STEP, 0);
        request.answer(info)
    }
}
