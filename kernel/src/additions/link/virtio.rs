//! The virtio console on PCI that carries the link.
//!
//! The device writes to the kernel's heap by DMA, and after a hop that memory belongs to another
//! kernel. So each kernel stops the device before it jumps, and the next one starts it again when
//! its shell is first idle.

use alloc::alloc::{Layout, alloc_zeroed, dealloc};
use alloc::boxed::Box;
use core::ptr::NonNull;
use core::time::Duration;

use baton_console::link::{Error, Wire};
use baton_mem::{PAGE_SIZE, progress};
use embedded_io::BufRead;
use spin::mutex::SpinMutex;
use virtio_drivers::device::console::VirtIOConsole;
use virtio_drivers::transport::DeviceType;
use virtio_drivers::transport::pci::bus::{Command, DeviceFunction, PciRoot};
use virtio_drivers::transport::pci::{PciTransport, virtio_device_type};
use virtio_drivers::{BufferDirection, Hal, PhysAddr};

use super::config::{ReadOnly, register};
use crate::additions::{crashes, pci};
use crate::arch::clock;

/// A host that is silent for this long in the middle of a request has gone away.
const PATIENCE: Duration = Duration::from_secs(2);

const COMMAND_REGISTER: u8 = 4;

enum State {
    /// The bus has not been searched yet. That is slow, so it is put off until the first use.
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

/// Stops the device, if it has been started, so that it does no more DMA.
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
        let mut root = PciRoot::new(ReadOnly::default());
        let (function, _) = root
            .enumerate_bus(0)
            .find(|(_, info)| virtio_device_type(info) == Some(DeviceType::Console))?;
        for (addr, size) in
            root.bars(function).ok()?.iter().flatten().filter_map(|bar| bar.memory_address_size())
        {
            pci::map_registers(addr, size)?;
        }
        let transport = PciTransport::new::<IdentityHal, _>(&mut root, function).ok()?;
        crashes::note_dma(register(function, COMMAND_REGISTER).address());
        set_command(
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
        set_command(self.function, Command::MEMORY_SPACE | Command::INTERRUPT_DISABLE);
        drop(self.console);
    }
}

/// The device in the middle of long work. It pauses while it waits for the host.
pub struct Pausing<'a> {
    device: &'a mut Device,
    pause: &'a dyn Fn(),
}

impl<'a> Pausing<'a> {
    pub fn new(device: &'a mut Device, pause: &'a dyn Fn()) -> Self {
        Self { device, pause }
    }
}

impl Wire for Pausing<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<(), Error> {
        self.device.read_pausing(buffer, self.pause)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.device.write(bytes)
    }
}

impl Wire for Device {
    fn read(&mut self, buffer: &mut [u8]) -> Result<(), Error> {
        self.read_pausing(buffer, &|| {})
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.console.send_bytes(bytes).map_err(|_| Error::Interrupted)
    }
}

impl Device {
    fn read_pausing(&mut self, mut buffer: &mut [u8], pause: &dyn Fn()) -> Result<(), Error> {
        while !buffer.is_empty() {
            progress::note();
            let start = clock::now();
            while !self.has_input() {
                progress::note();
                pause();
                if clock::between(start, clock::now()) > PATIENCE && !self.has_input() {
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
}

fn set_command(function: DeviceFunction, command: Command) {
    // SAFETY: this is the link's own device, which only reaches the buffers that the driver gives
    // it.
    unsafe { register(function, COMMAND_REGISTER).write(command.bits().into()) }
}

fn pages_layout(count: usize) -> Layout {
    Layout::from_size_align(count * PAGE_SIZE as usize, PAGE_SIZE as usize).expect("a few pages")
}

/// The driver's source of memory. Its queues come from the heap, so the link also works in rescue
/// mode and when all other memory is full.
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
