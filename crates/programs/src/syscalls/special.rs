//! The system calls on special files.
//!
//! The kernel's [`Driver`] answers these. This file passes them on, and tells the driver when a
//! file is closed or pages are about to be freed, so that no device keeps what its program has
//! given up.

use core::ops::Range;

use baton_kho::{Outgoing, OutgoingId};
use baton_mem::Span;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::{PROT_READ, PROT_WRITE};

use super::transfer::Buffer;
use super::{Answer, Errno};
use crate::caller::Caller;
use crate::driver::{Client, Driver, Handle};
use crate::format::MAX_FILES;
use crate::process_extra::ProcessExtra;
use crate::space::Space;

/// The most that one call reads or writes: all of a PCI function's configuration space.
const MAX_TRANSFER: usize = 256;

/// The parts of a [`Caller`] that a driver may use.
struct DriverClient<'a, 'b> {
    id: u64,
    extra: &'a ProcessExtra,
    space: &'a mut Space<'b>,
    handover: OutgoingId,
}

impl<'b> DriverClient<'_, 'b> {
    /// The program's address space. It panics if the driver has used [`Client::outgoing`] to swap
    /// the handover for another one, in which the program's pages are not preserved.
    fn space(&mut self) -> &mut Space<'b> {
        assert!(self.space.source.outgoing.id() == self.handover, "the handover has been swapped");
        self.space
    }
}

impl Client for DriverClient<'_, '_> {
    fn id(&self) -> u64 {
        self.id
    }

    fn read(&mut self, addr: u64, buffer: &mut [u8]) -> Result<(), Errno> {
        self.space().read_into(addr, buffer).ok_or(EFAULT)
    }

    fn write(&mut self, addr: u64, bytes: &[u8]) -> Result<(), Errno> {
        self.space().write(addr, bytes).ok_or(EFAULT)
    }

    fn frame(&mut self, addr: u64, will_be_written: bool) -> Result<u64, Errno> {
        self.space().frame(addr, if will_be_written { PROT_WRITE } else { PROT_READ }).ok_or(EFAULT)
    }

    fn handle(&self, fd: i32) -> Result<Option<Handle>, Errno> {
        let open = self.extra.descriptors.get(fd as usize).and_then(|entry| entry.open());
        let number = self.extra.modes[open.ok_or(EBADF)?].special;
        Ok((number != 0).then_some(Handle { program: self.id, number }))
    }

    fn outgoing(&mut self) -> &mut Outgoing {
        self.space.source.outgoing
    }
}

impl Caller<'_, '_> {
    /// Runs `call` with the driver, and with this program as its client.
    fn with_driver<T>(
        &mut self,
        call: impl FnOnce(&mut dyn Driver, &mut DriverClient<'_, '_>) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        let (id, handover) = (self.process.id, self.space.source.outgoing.id());
        let mut client = DriverClient { id, extra: self.extra, space: self.space, handover };
        let outcome = call(self.host.driver().ok_or(ENODEV)?, &mut client);
        // The rest of the system call uses the address space too, so check the handover again.
        client.space();
        outcome
    }

    /// The handle by which the driver knows the process's file `number`.
    fn handle(&self, number: usize) -> Handle {
        Handle { program: self.process.id, number: self.extra.modes[number].special }
    }

    pub(super) fn is_special(&mut self, path: &[u8]) -> bool {
        self.host.driver().is_some_and(|driver| driver.has(path))
    }

    pub(super) fn open_special(&mut self, path: &[u8]) -> Result<u32, Errno> {
        self.with_driver(|driver, client| driver.open(path, client))
    }

    pub(super) fn ioctl_special(&mut self, number: usize, request: u32, addr: u64) -> Answer {
        let handle = self.handle(number);
        self.with_driver(|driver, client| driver.ioctl(handle, request, addr, client)).and(Ok(0))
    }

    /// Reads from a special file if `way` is `PROT_READ`, and writes to it if `way` is
    /// `PROT_WRITE`. That happens at the offset `at`, or else at the file's own, which then
    /// advances.
    pub(super) fn transfer_special(
        &mut self,
        number: usize,
        way: u32,
        Buffer { addr, len }: Buffer,
        at: Option<u64>,
    ) -> Answer {
        if !self.extra.modes[number].allows(way) {
            return Err(EBADF);
        }
        let (handle, offset) =
            (self.handle(number), at.unwrap_or(self.process.files[number].offset));
        let buffer = &mut [0; MAX_TRANSFER][..len.min(MAX_TRANSFER as u64) as usize];
        let count = self.with_driver(|driver, client| {
            if way == PROT_WRITE {
                client.read(addr, buffer)?;
                return driver.write(handle, offset, buffer);
            }
            let count = driver.read(handle, offset, buffer)?;
            client.write(addr, &buffer[..count]).and(Ok(count))
        })?;
        if at.is_none() {
            self.process.files[number].offset = offset + count as u64;
        }
        Ok(count as u64)
    }

    /// The physical address of the device registers that `mmap` is to map from the file `number`.
    pub(super) fn registers(&mut self, number: usize, offset: u64, len: u64) -> Answer {
        let handle = self.handle(number);
        let addr = self.with_driver(|driver, _| driver.registers(handle, offset, len))?;
        // The driver is not trusted with this: mapping RAM would give the program others' pages.
        let span = Span::exact(addr, len).filter(|_| addr != 0).ok_or(EINVAL)?;
        let ram = self.space.source.memory().ram().spans();
        if ram.iter().any(|ram| ram.overlap(span).is_some()) { Err(EINVAL) } else { Ok(addr) }
    }

    /// Lets the driver take the pages in `range` from its devices. Call this before any of them is
    /// freed.
    pub(super) fn before_unmap(&mut self, range: Range<u64>) {
        if self.extra.modes.iter().any(|mode| mode.special != 0)
            && let Some(driver) = self.host.driver()
        {
            driver.before_unmap(self.process.id, range);
        }
    }

    /// Closes each special file to which no descriptor and no mapping leads.
    pub(super) fn close_unused_special_files(&mut self) {
        for number in 0..MAX_FILES {
            if self.extra.modes[number].special != 0
                && !self.extra.descriptors.iter().any(|entry| entry.open() == Some(number))
                && !self.space.has_registers_of(number)
            {
                let handle = self.handle(number);
                if let Some(driver) = self.host.driver() {
                    driver.close(handle);
                }
                self.extra.modes[number].special = 0;
            }
        }
    }
}
