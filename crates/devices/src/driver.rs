//! The special files through which programs reach devices.
//!
//! As on Linux, a program opens `/dev/iommu` to map memory for DMA, and `/dev/vfio/devices/vfioN`
//! to get at a device. This file keeps the records of those open files, and passes each call on to
//! the code for that kind of file.
#![forbid(unsafe_code)]

use core::ops::Range;

use baton_programs::{Client, Driver, Handle};
use linux_raw_sys::errno::*;
use zerocopy::FromZeros;

use crate::devices::{Devices, Room};
use crate::format::{Device, File};
use crate::requests::Request;
use crate::tables::{Tables, commit};

/// What a path names.
enum Node {
    Iommu,
    Function(u8),
}

impl Devices {
    fn node(&self, path: &[u8]) -> Option<Node> {
        if path == b"dev/iommu" {
            return self.iommu().is_ok().then_some(Node::Iommu);
        }
        let number = str::from_utf8(path.strip_prefix(b"dev/vfio/devices/vfio")?).ok()?;
        let index: usize = number.parse().ok().filter(|it| alloc::format!("{it}") == number)?;
        self.functions().get(index).copied().map(Node::Function)
    }

    /// The device table, once it is preserved in this kernel's outgoing handover.
    pub(crate) fn tables(&mut self) -> Result<&mut Tables, u32> {
        let is_preserved = self.is_preserved();
        self.tables.as_mut().filter(|_| is_preserved).ok_or(ENODEV)
    }

    /// The record of an open file. This can fail for a valid descriptor, because a program keeps
    /// its descriptors even if a kernel has taken its devices away.
    pub(crate) fn file(&mut self, handle: Handle) -> Result<File, u32> {
        let file = self.tables()?.raw.state.file(handle.number).copied();
        file.filter(|file| file.program == handle.program && file.is_closed == 0).ok_or(ENODEV)
    }
}

impl Driver for Devices {
    fn has(&self, path: &[u8]) -> bool {
        self.node(path).is_some()
    }

    fn open(&mut self, path: &[u8], client: &mut dyn Client) -> Result<u32, u32> {
        let node = self.node(path).ok_or(ENOENT)?;
        if self.has_unadopted {
            return Err(EBUSY);
        } else if self.tables.is_none() {
            let outcome = self.open_table(client.outgoing());
            self.room = match self.room {
                Room::Never => Room::Never,
                Room::OnRequest | Room::Wanted if outcome.is_none() => Room::Wanted,
                _ => Room::OnRequest,
            };
            outcome.ok_or(if self.room == Room::Wanted { ERESTART } else { ENOMEM })?;
        }
        let state = &mut self.tables()?.raw.state;
        let device = match node {
            Node::Iommu => 0,
            Node::Function(function) => {
                let function = u32::from(function) + 1;
                let find = |wanted| state.devices.iter().position(|it| it.function == wanted);
                let index = find(function).or_else(|| find(0)).ok_or(ENFILE)?;
                if state.devices[index].function == 0 {
                    state.devices[index] = Device::new_zeroed();
                    commit(&mut state.devices[index].function, function);
                }
                index as u32 + 1
            }
        };
        let index = state.files.iter().position(|file| file.program == 0).ok_or(ENFILE)?;
        state.files[index] = File { program: 0, device, is_closed: 0 };
        commit(&mut state.files[index].program, client.id());
        Ok(index as u32 + 1)
    }

    fn close(&mut self, handle: Handle) {
        if self.file(handle).is_ok() {
            self.close_files(&|number, _| number == handle.number);
        }
    }

    fn ioctl(
        &mut self,
        handle: Handle,
        number: u32,
        addr: u64,
        client: &mut dyn Client,
    ) -> Result<(), u32> {
        let request = Request { client, addr };
        match self.file(handle)?.device {
            0 => self.iommufd_ioctl(handle.number, number, request),
            device => self.vfio_ioctl(handle, device as usize - 1, number, request),
        }
    }

    fn read(&mut self, handle: Handle, offset: u64, buffer: &mut [u8]) -> Result<usize, u32> {
        let bus = self.bus;
        self.bound_device(handle)?.read(bus, offset, buffer)
    }

    fn write(&mut self, handle: Handle, offset: u64, bytes: &[u8]) -> Result<usize, u32> {
        let bus = self.bus;
        self.bound_device(handle)?.write(bus, offset, bytes)
    }

    fn registers(&mut self, handle: Handle, offset: u64, len: u64) -> Result<u64, u32> {
        if self.file(handle)?.device == 0 {
            return Err(ENODEV);
        }
        let (bar, start) = self.bound_device(handle)?.bar_at(offset)?;
        if start.saturating_add(len) <= bar.size { Ok(bar.addr + start) } else { Err(EINVAL) }
    }

    fn before_unmap(&mut self, program: u64, range: Range<u64>) {
        self.stop_unadopted();
        self.revoke(program, range);
    }

    fn before_end(&mut self, program: u64) {
        self.stop_unadopted();
        self.close_files(&|_, file| file.program == program);
    }
}
