//! The way in from firmware.
//!
//! The `bootloader` crate starts this stage from a BIOS or UEFI disk. The stage makes an E820 map,
//! takes the kernel and its command line out of the ramdisk, and enters the kernel with the same
//! loader that a kexec uses. All memory of the bootloader and of this stage is RAM in that map.
#![no_std]
#![no_main]

extern crate alloc;

use alloc::boxed::Box;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::convert::Infallible;

use anyhow::{Context, Result};
use baton_boot::cpio::Archive;
use baton_boot::loader::{Request, Room};
use baton_boot::{BootParams, E820Entry, Image, paging};
use baton_mem::{Memory, PageAllocator, Ram, Scratch, Span, SpanSet};
use bootloader_api::config::Mapping;
use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use bootloader_api::{BootInfo, BootloaderConfig};
use linked_list_allocator::LockedHeap;
use uart_16550::Uart16550;

const KERNEL: &str = "baton.bzImage";
const CMDLINE: &str = "boot/cmdline";
/// Where a PC has its firmware, so the bootloader maps nothing of its own there. The kernel's first
/// page tables do, and so each boot from a disk shows that the jump needs no identity mapping.
const STAGE_ADDRESS: u64 = 0xff00_0000;
const HEAP_SIZE: usize = 256 << 10;
/// The stage needs only a few MiB, and this bounds its allocator's metadata.
const WORKING_MEMORY: Span = Span::covering(0, 2 << 30).unwrap();

const CONFIG: BootloaderConfig = {
    let mut config = BootloaderConfig::new_default();
    config.mappings.kernel_base = Mapping::FixedAddress(STAGE_ADDRESS);
    config.mappings.physical_memory = Some(Mapping::Dynamic);
    config
};

bootloader_api::entry_point!(main, config = &CONFIG);

#[global_allocator]
static HEAP: LockedHeap = LockedHeap::empty();

fn main(info: &'static mut BootInfo) -> ! {
    static mut HEAP_SPACE: [u8; HEAP_SIZE] = [0; HEAP_SIZE];
    // SAFETY: this runs once, and nothing else names the array.
    unsafe { HEAP.lock().init((&raw mut HEAP_SPACE).cast(), HEAP_SIZE) };
    say("baton-stage: starting the kernel");
    let Err(cause) = start_kernel(info);
    panic!("{cause:#}")
}

fn start_kernel(info: &BootInfo) -> Result<Infallible> {
    let offset =
        info.physical_memory_offset.into_option().context("physical memory is not mapped")?
            as usize;
    let ramdisk = info.ramdisk_addr.into_option().context("the disk has no ramdisk")?;
    // SAFETY: the bootloader has mapped the ramdisk there, and nothing writes to it.
    let initrd =
        unsafe { core::slice::from_raw_parts(ramdisk as *const u8, info.ramdisk_len as usize) };
    let file = Archive(initrd).find(KERNEL).context(KERNEL)?;
    let image = Image::parse(&file).context(KERNEL)?;
    let cmdline =
        str::from_utf8(Archive(initrd).find(CMDLINE).unwrap_or(&[])).context(CMDLINE)?.trim();

    let mut firmware = Box::new(BootParams::default());
    if firmware.fit_e820(e820(&info.memory_regions)) > 0 {
        say("warning: the memory map is too long: ignoring its smallest ranges");
    }
    firmware.acpi_rsdp_addr = info.rsdp_addr.into_option().unwrap_or(0).into();
    let request = Request {
        image: &image,
        initrd_size: info.ramdisk_len,
        cmdline,
        firmware: &firmware,
        handover: None,
        paging: paging::Mode::default(),
        may_stage: false,
    };
    let memory = free_memory(&info.memory_regions, &firmware, offset);
    let mut loaded = Room::reserve(memory, request, &mut ())?.try_fill(&file, &initrd)?;
    // SAFETY: the firmware has parked the other CPUs and finished with its devices.
    unsafe { loaded.jump() }
}

fn e820(regions: &[MemoryRegion]) -> Vec<E820Entry> {
    const UEFI_ACPI_RECLAIM: u32 = 9;
    const UEFI_ACPI_NVS: u32 = 10;
    let mut entries: Vec<E820Entry> = Vec::new();
    for region in regions.iter().filter(|region| region.start < region.end) {
        let kind = match region.kind {
            MemoryRegionKind::Usable | MemoryRegionKind::Bootloader => E820Entry::RAM,
            MemoryRegionKind::UnknownBios(kind) => kind,
            MemoryRegionKind::UnknownUefi(UEFI_ACPI_RECLAIM) => E820Entry::ACPI,
            MemoryRegionKind::UnknownUefi(UEFI_ACPI_NVS) => E820Entry::NVS,
            _ => E820Entry::RESERVED,
        };
        entries.push(E820Entry {
            addr: region.start.into(),
            size: (region.end - region.start).into(),
            kind: kind.into(),
        });
    }
    entries
}

/// An allocator for the memory that the bootloader has left free.
fn free_memory(regions: &[MemoryRegion], firmware: &BootParams, offset: usize) -> &'static Memory {
    let taken = regions.iter().filter(|region| region.kind != MemoryRegionKind::Usable);
    let used: SpanSet = taken
        .filter_map(|region| Span::covering(region.start, region.end - region.start))
        .collect();
    let ram = Ram::uniform(
        firmware.ram().iter().filter_map(|span| span.overlap(WORKING_MEMORY)).collect(),
    );
    let scratch = Scratch::default();
    let allocator = PageAllocator::new(
        &ram,
        &scratch,
        &used,
        vec![0; PageAllocator::metadata_words(&ram, &scratch)].leak(),
    );
    // SAFETY: the bootloader maps all RAM at `offset`, and has listed all that it uses.
    Box::leak(Box::new(unsafe { Memory::new(allocator, ram, scratch, offset) }))
}

fn say(line: &str) {
    // SAFETY: on a PC these ports are a UART, or nothing.
    if let Ok(mut com1) = unsafe { Uart16550::new_port(0x3f8) } {
        com1.send_bytes_exact(line.as_bytes());
        com1.send_bytes_exact(b"\r\n");
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    const EXIT_DEVICE: u16 = 0xf4;
    const PANIC_STATUS: u8 = 101;
    say(&format!("error: cannot start the kernel: {}", info.message()));
    // SAFETY: the port is QEMU's exit device, or nothing.
    unsafe { x86_64::instructions::port::Port::new(EXIT_DEVICE).write(PANIC_STATUS) };
    loop {
        x86_64::instructions::hlt();
    }
}
