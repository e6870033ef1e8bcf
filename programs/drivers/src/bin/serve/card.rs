//! QEMU's virtio network card, behind the IOMMU, as a device for `smoltcp`.

use std::cell::RefCell;
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use baton_drivers::{Device, FIXED, READABLE, WRITEABLE};
use smoltcp::phy::{self, DeviceCapabilities, Medium};
use smoltcp::time::Instant;
use virtio_drivers::device::net::VirtIONetRaw;
use virtio_drivers::transport::pci::PciTransport;
use virtio_drivers::transport::pci::bus::{ConfigurationAccess, DeviceFunction, PciRoot};
use virtio_drivers::transport::{DeviceStatus, DeviceType, InterruptStatus, Transport};
use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const QUEUE_SIZE: usize = 256;
const BUFFER_SIZE: usize = 2048;
/// All that the card can reach: its queues and their buffers.
const ARENA_SIZE: usize = 2 * QUEUE_SIZE * BUFFER_SIZE + 16 * PAGE_SIZE;
const ARENA_IOVA: u64 = 1 << 20;
/// The feature of a card whose DMA goes through the IOMMU.
const ACCESS_PLATFORM: u64 = 1 << 33;

/// `virtio-drivers` asks for memory through functions without a `self`.
struct Memory {
    arena: usize,
    used: AtomicUsize,
    bars: Vec<Bar>,
}

struct Bar {
    physical: std::ops::Range<u64>,
    mapped_at: usize,
}

static MEMORY: OnceLock<Memory> = OnceLock::new();

impl Memory {
    fn get() -> &'static Self {
        MEMORY.get().expect("the card is opened first")
    }

    fn take(len: usize) -> *mut u8 {
        let start = Self::get().used.fetch_add(len, Relaxed);
        assert!(start + len <= ARENA_SIZE);
        (Self::get().arena + start) as *mut u8
    }

    fn iova(pointer: *mut u8) -> PhysAddr {
        let offset = (pointer as usize).wrapping_sub(Self::get().arena);
        assert!(offset < ARENA_SIZE, "the card is given only buffers from the arena");
        ARENA_IOVA + offset as u64
    }
}

// SAFETY: the arena is zeroed, stays mapped for the card, and each part of it is handed out once.
unsafe impl Hal for Memory {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        let start = Self::take(pages * PAGE_SIZE);
        (Self::iova(start), NonNull::new(start).expect("no mapping is at 0"))
    }

    unsafe fn dma_dealloc(_: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        0
    }

    unsafe fn mmio_phys_to_virt(addr: PhysAddr, _: usize) -> NonNull<u8> {
        let bar = Self::get().bars.iter().find(|bar| bar.physical.contains(&addr));
        let pointer =
            bar.map(|bar| (bar.mapped_at + (addr - bar.physical.start) as usize) as *mut u8);
        pointer
            .and_then(NonNull::new)
            .expect("the card's registers lie in a BAR that can be mapped")
    }

    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        Self::iova(buffer.as_ptr().cast())
    }

    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {}
}

/// A bus on which every function is the card.
#[derive(Clone, Copy)]
struct Bus(&'static Device);

impl ConfigurationAccess for Bus {
    fn read_word(&self, _: DeviceFunction, register: u8) -> u32 {
        self.0.read_config(register).expect("configuration space can be read")
    }

    fn write_word(&mut self, _: DeviceFunction, register: u8, word: u32) {
        self.0.write_config(register, word).expect("its header can be written");
    }

    unsafe fn unsafe_clone(&self) -> Self {
        *self
    }
}

/// Accepts the feature with which the card goes through the IOMMU. The driver does not know it.
/// It also holds back the notifications of the card, since each takes an emulator long.
struct BehindIommu(Rc<RefCell<Registers>>);

struct Registers {
    transport: PciTransport,
    /// For each queue, whether it has buffers that the card has not been told of.
    has_news: [bool; 2],
}

/// Methods that are those of the transport inside.
macro_rules! pass_on {
    ($(fn $name:ident($($self:ident)+ $(, $arg:ident: $type:ty)*) $(-> $result:ty)?;)*) => {
        $(pass_on!(@one $name [$($self)+] ($($arg: $type),*) $($result)?);)*
    };
    (@one $name:ident [mut $self:ident] ($($arg:ident: $type:ty),*) $($result:ty)?) => {
        fn $name(&mut $self, $($arg: $type),*) $(-> $result)? { $self.0.borrow_mut().transport.$name($($arg),*) }
    };
    (@one $name:ident [$self:ident] ($($arg:ident: $type:ty),*) $($result:ty)?) => {
        fn $name(&$self, $($arg: $type),*) $(-> $result)? { $self.0.borrow().transport.$name($($arg),*) }
    };
}

impl Transport for BehindIommu {
    fn write_driver_features(&mut self, features: u64) {
        self.0.borrow_mut().transport.write_driver_features(features | ACCESS_PLATFORM);
    }

    fn notify(&mut self, queue: u16) {
        self.0.borrow_mut().has_news[usize::from(queue)] = true;
    }

    fn read_config_space<T: FromBytes + IntoBytes>(
        &self,
        offset: usize,
    ) -> virtio_drivers::Result<T> {
        self.0.borrow().transport.read_config_space(offset)
    }

    fn write_config_space<T: IntoBytes + Immutable>(
        &mut self,
        offset: usize,
        value: T,
    ) -> virtio_drivers::Result {
        self.0.borrow_mut().transport.write_config_space(offset, value)
    }

    pass_on! {
        fn device_type(self) -> DeviceType;
        fn read_device_features(mut self) -> u64;
        fn max_queue_size(mut self, queue: u16) -> u32;
        fn get_status(self) -> DeviceStatus;
        fn set_status(mut self, status: DeviceStatus);
        fn set_guest_page_size(mut self, size: u32);
        fn requires_legacy_layout(self) -> bool;
        fn queue_set(mut self, queue: u16, size: u32, descriptors: PhysAddr, driver: PhysAddr, device: PhysAddr);
        fn queue_unset(mut self, queue: u16);
        fn queue_used(mut self, queue: u16) -> bool;
        fn ack_interrupt(mut self) -> InterruptStatus;
        fn read_config_generation(self) -> u32;
    }
}

type Buffer = &'static mut [u8];

pub struct Card {
    driver: VirtIONetRaw<Memory, BehindIommu, QUEUE_SIZE>,
    registers: Rc<RefCell<Registers>>,
    /// The buffers that the card has, by the driver's token for each.
    receiving: Vec<Option<Buffer>>,
    sending: Vec<Option<Buffer>>,
    unused: Vec<Buffer>,
}

impl Card {
    pub fn open() -> Result<Self> {
        let device: &Device = Box::leak(Box::new(Device::find(0x1af4, 0x1041)?));
        let (mut root, function) =
            (PciRoot::new(Bus(device)), DeviceFunction { bus: 0, device: 0, function: 0 });
        let mut bars = Vec::new();
        for (index, bar) in (0..).zip(root.bars(function)?) {
            if let Some((addr, size)) = bar.and_then(|bar| bar.memory_address_size()) {
                bars.push(Bar {
                    physical: addr..addr + size,
                    mapped_at: device.map_bar(index)? as usize,
                });
            }
        }
        let arena = baton_drivers::mmap(ARENA_SIZE, None, 0)?;
        // SAFETY: a buffer is not touched while the card has it.
        unsafe { device.map(arena, ARENA_SIZE as u64, ARENA_IOVA, FIXED | READABLE | WRITEABLE) }?;
        MEMORY.get_or_init(|| Memory { arena: arena as usize, used: AtomicUsize::new(0), bars });

        let mut transport = PciTransport::new::<Memory, _>(&mut root, function)?;
        ensure!(
            transport.read_device_features() & ACCESS_PLATFORM != 0,
            "the card's DMA would bypass the IOMMU: give it iommu_platform=on"
        );
        let registers = Rc::new(RefCell::new(Registers { transport, has_news: [false; 2] }));
        let mut driver =
            VirtIONetRaw::new(BehindIommu(registers.clone())).context("the card does not start")?;
        driver.disable_interrupts();
        // SAFETY: it is a part of the arena that nothing else has.
        let buffer =
            || unsafe { std::slice::from_raw_parts_mut(Memory::take(BUFFER_SIZE), BUFFER_SIZE) };
        let [receiving, sending] = [(); 2].map(|()| (0..QUEUE_SIZE).map(|_| None).collect());
        let mut card = Self {
            driver,
            registers,
            receiving,
            sending,
            unused: (0..QUEUE_SIZE).map(|_| buffer()).collect(),
        };
        for _ in 0..QUEUE_SIZE {
            card.offer(buffer())?;
        }
        Ok(card)
    }

    pub fn address(&self) -> [u8; 6] {
        self.driver.mac_address()
    }

    /// Tells the card of the buffers that it has been given since the last call.
    pub fn flush(&mut self) {
        let Registers { transport, has_news } = &mut *self.registers.borrow_mut();
        for (queue, has_news) in (0..).zip(has_news) {
            if std::mem::take(has_news) {
                transport.notify(queue);
            }
        }
    }

    fn offer(&mut self, buffer: Buffer) -> virtio_drivers::Result {
        // SAFETY: it stays in `receiving` until the card has given it back.
        let token = unsafe { self.driver.receive_begin(buffer) }?;
        self.receiving[usize::from(token)] = Some(buffer);
        Ok(())
    }

    /// Takes back the buffers that have been sent, and says whether one is free.
    fn can_send(&mut self) -> bool {
        while let Some(token) = self.driver.poll_transmit()
            && let Some(buffer) = self.sending[usize::from(token)].take()
        {
            // SAFETY: it is the buffer of that token. The driver reads only its address.
            let _ = unsafe { self.driver.transmit_complete(token, buffer) };
            self.unused.push(buffer);
        }
        !self.unused.is_empty()
    }
}

/// A copy, so that its buffer can go back to the card at once.
pub struct Received(Vec<u8>);
pub struct Sender<'a>(&'a mut Card);

impl phy::Device for Card {
    type RxToken<'a> = Received;
    type TxToken<'a> = Sender<'a>;

    fn receive(&mut self, _: Instant) -> Option<(Received, Sender<'_>)> {
        let token = self.driver.poll_receive().filter(|_| self.can_send())?;
        let buffer = self.receiving[usize::from(token)].take()?;
        // SAFETY: it is the buffer of that token.
        let sizes = unsafe { self.driver.receive_complete(token, buffer) };
        let frame = sizes
            .ok()
            .and_then(|(header, len)| buffer.get(header..header + len))
            .map(<[u8]>::to_vec);
        self.offer(buffer).ok()?;
        Some((Received(frame?), Sender(self)))
    }

    fn transmit(&mut self, _: Instant) -> Option<Sender<'_>> {
        self.can_send().then_some(Sender(self))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ethernet, 1514);
        capabilities
    }
}

impl phy::RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for Sender<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let Card { driver, sending, unused, .. } = self.0;
        let buffer = unused.pop().expect("a sender is made only if there is one");
        let header = driver.fill_buffer_header(buffer).expect("it has room for a header");
        let outcome = write(&mut buffer[header..header + len]);
        // SAFETY: it stays in `sending` until the card has given it back.
        match unsafe { driver.transmit_begin(&buffer[..header + len]) } {
            Ok(token) => sending[usize::from(token)] = Some(buffer),
            // TCP sends it again.
            Err(_) => unused.push(buffer),
        }
        outcome
    }
}
