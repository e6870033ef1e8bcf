//! A device table in the released format, adopted on a simulated machine that has no IOMMU.

use std::sync::Mutex;

use baton_devices::format::{DeviceTable, NAME};
use baton_devices::{Devices, Platform};
use baton_kho::Outgoing;
use baton_mem::{BlockSet, Order, PAGE_SIZE, Span};
use baton_programs::{DriverParticipant, Handle};
use baton_sim::Machine;
use baton_update::{Arrived, Handovers};
use zerocopy::IntoBytes;

/// A bus with one configuration space, which every function shares.
struct Bus(Mutex<[u32; 64]>);

// SAFETY: it maps nothing.
unsafe impl Platform for Bus {
    fn read_config(&self, _: u8, register: u8) -> u32 {
        self.0.lock().unwrap()[usize::from(register / 4)]
    }

    fn write_config(&self, _: u8, register: u8, value: u32) {
        self.0.lock().unwrap()[usize::from(register / 4)] = value;
    }

    fn map(&self, _: u64, _: u64) -> Option<*mut u8> {
        None
    }

    fn dmar(&self) -> Option<Vec<u8>> {
        None
    }

    fn write_back_caches(&self) {}
}

/// The file with which program 1 has bound a device.
const DEVICE: Handle = Handle { program: 1, number: 2 };
const CONFIG_SPACE: u64 = 7 << 40;

/// Hands over a table with one bound device, and returns its blob.
fn hand_over(outgoing: &mut Outgoing) -> Vec<u8> {
    let size = size_of::<DeviceTable>() as u64;
    let mut pages = outgoing.memory().alloc_pages(size, PAGE_SIZE, Span::ALL).unwrap();
    pages.fill(0);
    let span = pages.into_raw();
    // SAFETY: the pages have no other owner, and zeros are a table.
    let table: &mut DeviceTable = unsafe { &mut *outgoing.memory().ptr(span.addr()).cast() };
    table.root.fill([span.addr() + 0x2001, 0]);
    table.root[0] = [span.addr() + 0x1001, 0];
    table.bus_0.fill([9, 0x101]);
    table.other_buses.fill([9, 0x101]);
    table.bus_0[8][0] = 0;
    let (files, device) = (&mut table.state.files, &mut table.state.devices[0]);
    (files[0].program, files[1].program, files[1].device) = (1, 1, 1);
    (device.function, device.owner, device.iommu) = (9, 2, 1);
    (device.bars[1].shown, device.bars[1].writable) = (0x1234_0008, 0xffff_0000);
    for set in BlockSet::touching(span, Order::PAGE) {
        // SAFETY: this kernel never frees the pages.
        unsafe { outgoing.preserve_set(set) }.unwrap();
    }
    let blob = [b"BATNDEVS", [1u32, 3].as_bytes(), span.addr().as_bytes()].concat();
    std::mem::forget(outgoing.publish(NAME, &blob).unwrap());
    blob
}

#[test]
fn a_table_is_adopted_used_handed_on_unchanged_and_freed_in_the_end() {
    let machine = Machine::new(64 << 20);
    let mut outgoing = Outgoing::new(machine.cold_boot()).unwrap();
    let blob = hand_over(&mut outgoing);
    let (memory, incoming) = machine.kexec(outgoing);
    let mut handovers = Handovers::new(memory, Arrived::Open(incoming), true);
    let bus = Box::leak(Box::new(Bus(Mutex::new([0; 64]))));
    let devices: &mut dyn DriverParticipant = &mut Devices::new(bus, Vec::new());
    devices.restore(&mut handovers);
    assert!(!handovers.has_unclaimed(NAME));
    // The table is preserved before the IOMMU is found to be missing.
    assert!(devices.preserve_always(&mut handovers).is_err());
    assert_eq!(handovers.outgoing().unwrap().copy_blob(NAME, 64).unwrap(), blob);

    // Of the whole header, only three bits of the command and the top of one BAR can change.
    let mut header = [0; 64];
    assert_eq!(devices.write(DEVICE, CONFIG_SPACE, &[0xff; 64]), Ok(64));
    assert!(devices.write(DEVICE, CONFIG_SPACE + 64, &[0xff]).is_err());
    assert_eq!(devices.read(DEVICE, CONFIG_SPACE, &mut header), Ok(64));
    assert_eq!(header, [0u32, 7, 0, 0, 0, 0xffff_0008, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0].as_bytes());

    let free = memory.free_pages();
    devices.before_end(1);
    assert_eq!(bus.read_config(8, 4) & 4, 0, "the device may still do DMA");
    devices.preserve_always(&mut handovers).unwrap();
    assert!(handovers.outgoing().unwrap().copy_blob(NAME, 64).is_err());
    assert!(memory.free_pages() >= free + size_of::<DeviceTable>() as u64 / PAGE_SIZE);
    assert_eq!(handovers.outgoing().unwrap().check(), Ok(()));
}
