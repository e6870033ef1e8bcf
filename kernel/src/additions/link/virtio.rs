//! The virtio console on PCI that carries the link.

use alloc::alloc::{Layout, alloc_zeroed, dealloc};
use alloc::boxed::Box;
use core::ptr::NonNull;
use core::time::Duration;

use baton_boot::paging::Access;
use baton_console::link::{Error, Wire};
use baton_mem::{AllocError, Frame, PAGE_SIZE, Span, progress};
use embedded_io::BufRead;
use spin::mutex::SpinMutex;
use virtio_drivers::device::console::VirtIOConsole;
use virtio_drivers::transport::DeviceType;
use virtio_drivers::transport::pci::bus::{Command, ConfigurationAccess, DeviceFunction, PciRoot};
use virtio_drivers::transport::pci::{PciTransport, virtio_device_type};
use virtio_drivers::{BufferDirection, Hal, PhysAddr};
use x86_64::instructions::port::Port;

use crate::additions::crashes;
use crate::arch::{clock, paging};

/// A host that is silent for this long in the middle of a request has gone away.
const PATIENCE: Duration = Duration::from_secs(2);

const COMMAND_REGISTER: u8 = 4;

enum State {
    /// Finding the device is slow, so it waits for the first use.
    Unknown,
    Absent,
    Running(Box<Device>),
}

static STATE: SpinMutex<State> = SpinMutex::new(State::Unknown);

/// Starts the device if need be, and runs `serve` if there is one.
pub fn with_device<T>(serve: impl FnOnce(&mut Device) -> T) -> Option<T> {
    let mut state = STATE.lock();
    if let State::Unknown = *state {
        *state = Device::find().map(Box::new).map_or(State::Absent, State::Running);
    }
    if let State::Running(device) = &mut *state { Some(serve(device)) } else { None }
}

/// Ends all DMA.
pub fn stop() {
    if let State::Running(device) = core::mem::replace(&mut *STATE.lock(), State::Unknown) {
        device.stop();
    }
}

pub struct Device {
    console: VirtIOConsole<IdentityHal, PciTransport>,
    function: DeviceFunction,
}

impl Device {
    /// Starts the first virtio console on bus 0, if there is one.
    fn find() -> Option<Self> {
        let mut root = PciRoot::new(ConfigPorts);
        let (function, _) = root
            .enumerate_bus(0)
            .find(|(_, info)| virtio_device_type(info) == Some(DeviceType::Console))?;
        for (addr, size) in
            root.bars(function).ok()?.iter().flatten().filter_map(|bar| bar.memory_address_size())
        {
            let span = Span::covering(addr, size).filter(|_| addr != 0)?;
            paging::with_tables(|tables| {
                tables.map(span.addr(), span, Access::Device, &mut leak_page)
            })
            .ok()?;
        }
        let transport = PciTransport::new::<IdentityHal, _>(&mut root, function).ok()?;
        crashes::note_dma(ConfigPorts::address(function, COMMAND_REGISTER));
        root.set_command(
            function,
            Command::MEMORY_SPACE | Command::BUS_MASTER | Command::INTERRUPT_DISABLE,
        );
        Some(Self { console: VirtIOConsole::new(transport).ok()?, function })
    }

    pub fn has_input(&mut self) -> bool {
        matches!(self.console.recv(false), Ok(Some(_)))
    }

    /// Takes away the device's right to DMA. Whoever drives it next has to reset it first.
    fn stop(self) {
        PciRoot::new(ConfigPorts)
            .set_command(self.function, Command::MEMORY_SPACE | Command::INTERRUPT_DISABLE);
        drop(self.console);
    }
}

impl Wire for Device {
    fn read(&mut self, mut buffer: &mut [u8]) -> Result<(), Error> {
        while !buffer.is_empty() {
            progress::note();
            let start = clock::now();
            while !self.has_input() {
                progress::note();
                if clock::between(start, clock::now()) > PATIENCE {
                    return Err(Error::Interrupted);
                }
            }
            let input = self.console.fill_buf().map_err(|_| Error::Interrupted)?;
            let count = input.len().min(buffer.len());
            buffer
                .split_off_mut(..count)
                .ok_or(Error::Interrupted)?
                .copy_from_slice(&input[..count]);
            // Only `recv` gives an emptied buffer back to the device, so it takes the last byte.
            self.console.consume(count - 1);
            self.console.recv(true).map_err(|_| Error::Interrupted)?;
        }
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.console.send_bytes(bytes).map_err(|_| Error::Interrupted)
    }
}

/// PCI configuration space, through the PC's two ports for it.
struct ConfigPorts;

impl ConfigPorts {
    fn address(function: DeviceFunction, register: u8) -> u32 {
        u32::from_be_bytes([0x80, function.bus, function.device << 3 | function.function, register])
    }

    fn select(function: DeviceFunction, register: u8) -> Port<u32> {
        // SAFETY: this only chooses the register that the data port stands for.
        unsafe { Port::new(0xcf8).write(Self::address(function, register)) };
        Port::new(0xcfc)
    }
}

impl ConfigurationAccess for ConfigPorts {
    fn read_word(&self, function: DeviceFunction, register: u8) -> u32 {
        // SAFETY: reading configuration space has no effect.
        unsafe { Self::select(function, register).read() }
    }

    fn write_word(&mut self, function: DeviceFunction, register: u8, data: u32) {
        // SAFETY: only the virtio driver writes, and only to its own device.
        unsafe { Self::select(function, register).write(data) }
    }

    unsafe fn unsafe_clone(&self) -> Self {
        Self
    }
}

/// A page that is never given back. It comes from the heap, so it is to be had even in rescue mode.
fn leak_page() -> Result<Frame, AllocError> {
    // SAFETY: the layout is not empty.
    let page = unsafe { alloc_zeroed(pages_layout(1)) };
    Frame::at(page as u64).filter(|_| !page.is_null()).ok_or(AllocError::OutOfMemory)
}

fn pages_layout(count: usize) -> Layout {
    Layout::from_size_align(count * PAGE_SIZE as usize, PAGE_SIZE as usize).expect("a few pages")
}

/// Queues live on the heap, so the link works in rescue mode and with memory full.
struct IdentityHal;

// SAFETY: the heap, the stack and the files are identity-mapped, and `Device::find` maps the BARs.
unsafe impl Hal for IdentityHal {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        // SAFETY: the driver never asks for zero pages.
        let start = unsafe { alloc_zeroed(pages_layout(pages)) };
        (start as PhysAddr, NonNull::new(start).unwrap_or(NonNull::dangling()))
    }

    unsafe fn dma_dealloc(_: PhysAddr, start: NonNull<u8>, pages: usize) -> i32 {
        // SAFETY: the driver gives back what `dma_alloc` gave it.
        unsafe { dealloc(start.as_ptr(), pages_layout(pages)) };
        0
    }

    unsafe fn mmio_phys_to_virt(addr: PhysAddr, _: usize) -> NonNull<u8> {
        NonNull::new(addr as *mut u8).expect("`Device::find` refuses a BAR at 0")
    }

    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        buffer.cast::<u8>().as_ptr() as PhysAddr
    }

    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {}
}
