//! A driver for QEMU's `edu` device, which copies memory. It prints the same on Linux and on Baton.
//!
//! - `edu confine [ADDRESS]` has it write where it may, and where it may not, such as to ADDRESS.
//!   Halfway it prints `ready`, and with an ADDRESS it then waits for the file `go`.
//! - `edu errors` makes calls with wrong arguments.
//! - `edu registers` reads back a register of eight bytes, and an I/O port of QEMU's `pci-serial`.
//! - `edu stray ADDRESS` has it write once to where nothing is mapped, and waits to be killed.

use std::fmt::Debug;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;
use std::{env, io, thread};

use anyhow::{Result, bail};
use baton_drivers::{Device, FIXED, READABLE, WRITEABLE, ioctl, mmap, open, request};
use zerocopy::IntoBytes;

const PAGE: u64 = 4096;
/// The device's registers for a transfer, and the address of its own buffer.
const SOURCE: usize = 0x80;
const DESTINATION: usize = 0x88;
const COUNT: usize = 0x90;
const COMMAND: usize = 0x98;
const BUFFER: u64 = 0x40000;
const RUNNING: u64 = 1;
const TO_MEMORY: u64 = 2;
/// What it is given to write.
const MARK: u64 = 0x0123_4567_89ab_cdef;
const IOVA: u64 = 0x10_0000;

fn main() -> Result<()> {
    let args: Vec<String> = env::args().skip(1).collect();
    let parse = |addr: &str| u64::from_str_radix(addr.trim_start_matches("0x"), 16);
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["confine"] => confine(None),
        ["confine", addr] => confine(Some(parse(addr)?)),
        ["errors"] => errors(),
        ["registers"] => registers(),
        ["stray", addr] => {
            let edu = Edu::new()?;
            edu.write_to(parse(addr)?);
            println!("ready");
            loop {
                thread::park();
            }
        }
        _ => bail!("usage: edu confine [ADDRESS] | errors | registers | stray ADDRESS"),
    }
}

struct Edu {
    device: Device,
    registers: *mut u8,
}

/// One of the program's pages, which the device may be writing to.
#[derive(Clone, Copy)]
struct Page(*mut u64);

impl Page {
    fn new() -> io::Result<Self> {
        Ok(Self(mmap(PAGE as usize, None, 0)?.cast()))
    }

    /// Says whether the device has written to it since the last time.
    fn take_mark(self) -> bool {
        // SAFETY: it is mapped, and no reference to it exists.
        unsafe {
            let has_mark = self.0.read_volatile() == MARK;
            self.0.write_volatile(0);
            has_mark
        }
    }
}

impl Edu {
    /// The device, with the mark in its buffer.
    fn new() -> Result<Self> {
        let device = Device::find(0x1234, 0x11e8)?;
        let edu = Self { registers: device.map_bar(0)?, device };
        // SAFETY: the page is new.
        unsafe { edu.page(IOVA, READABLE)?.0.write_volatile(MARK) };
        edu.start(IOVA, BUFFER, RUNNING);
        edu.wait();
        edu.device.unmap(IOVA, PAGE)?;
        Ok(edu)
    }

    /// A new page that it has at `iova`.
    fn page(&self, iova: u64, access: u32) -> io::Result<Page> {
        let page = Page::new()?;
        // SAFETY: no reference to a `Page` is ever made.
        unsafe { self.device.map(page.0.cast(), PAGE, iova, FIXED | access) }.and(Ok(page))
    }

    fn start(&self, from: u64, to: u64, command: u64) {
        for (register, value) in [(SOURCE, from), (DESTINATION, to), (COUNT, 8), (COMMAND, command)]
        {
            // SAFETY: it lies in the BAR.
            unsafe { self.registers.add(register).cast::<u64>().write_volatile(value) };
        }
    }

    /// A transfer takes 100 ms.
    fn wait(&self) {
        // SAFETY: it lies in the BAR.
        while unsafe { self.registers.add(COMMAND).cast::<u64>().read_volatile() } & RUNNING != 0 {
            thread::sleep(Duration::from_millis(1));
        }
    }

    fn write_to(&self, iova: u64) {
        self.start(BUFFER, iova, RUNNING | TO_MEMORY);
        self.wait();
    }
}

fn confine(elsewhere: Option<u64>) -> Result<()> {
    let edu = Edu::new()?;
    let writable = edu.page(IOVA, READABLE | WRITEABLE)?;
    let read_only = edu.page(IOVA + PAGE, READABLE)?;
    let try_write = |what: &str, iova: u64| {
        edu.write_to(iova);
        println!("{what}: {:?}", [writable, read_only].map(Page::take_mark));
    };
    try_write("mapped", IOVA);
    println!("ready");
    while elsewhere.is_some() && !Path::new("go").exists() {
        thread::sleep(Duration::from_millis(10));
    }
    try_write("still mapped", IOVA);
    try_write("read-only", IOVA + PAGE);
    try_write("not mapped", elsewhere.unwrap_or(IOVA + 2 * PAGE));
    edu.device.unmap(IOVA, PAGE)?;
    try_write("unmapped", IOVA);

    // The program gives a page back while a write to it is under way, and gets new ones.
    let page = edu.page(IOVA, READABLE | WRITEABLE)?;
    edu.start(BUFFER, IOVA, RUNNING | TO_MEMORY);
    // SAFETY: the page is not used again.
    unsafe { libc::munmap(page.0.cast(), PAGE as usize) };
    let new_pages = (0..64).map(|_| Page::new()).collect::<io::Result<Vec<_>>>()?;
    edu.wait();
    println!("freed: {}", new_pages.into_iter().any(Page::take_mark));
    println!("its address was still taken: {}", edu.device.unmap(IOVA, PAGE)? == PAGE);
    Ok(())
}

fn show<T: Debug>(what: &str, outcome: io::Result<T>) {
    println!("{what}: {:?}", outcome.map_err(|error| error.raw_os_error()));
}

/// Makes an ioctl whose argument is `words`, padded with zeros.
fn call(what: &str, file: &std::fs::File, request: u32, words: &[u32]) {
    let mut argument = [0u64; 16];
    argument.as_mut_bytes()[..4 * words.len()].copy_from_slice(words.as_bytes());
    // SAFETY: it is larger than any argument, and names no memory.
    show(what, unsafe { ioctl(file, request, argument) }.map(drop));
}

fn errors() -> Result<()> {
    show("no such device", open("/dev/vfio/devices/vfio9").map(drop));
    let (file, iommu) = (open("/dev/vfio/devices/vfio0")?, open("/dev/iommu")?);
    let fd = iommu.as_raw_fd() as u32;
    call("before the bind", &file, request::GET_INFO, &[24]);
    show("read before the bind", file.read_at(&mut [0], 7 << 40));
    for words in [[8, 0, fd], [16, 0x80, fd], [16, 0, !0], [16, 0, 99], [16, 0, 1]] {
        call("bind", &file, request::BIND, &words);
    }
    for words in [&[8][..], &[12, 1], &[16, 0, 0, 1]] {
        call("alloc", &iommu, request::ALLOC, words);
    }
    call("unknown", &iommu, 0x3bff, &[8]);
    call("destroy", &iommu, request::DESTROY, &[8, 77]);

    let device = Device::find(0x1234, 0x11e8)?;
    let (own, space) = (&device.file, device.space);
    call("a second owner", &file, request::BIND, &[16, 0, fd]);
    call("a second bind", own, request::BIND, &[16, 0, fd]);
    call("unknown", own, 0x3bff, &[8]);
    call("info", own, request::GET_INFO, &[8]);
    call("info", own, request::GET_INFO, &[16]);
    call("attach", own, request::ATTACH, &[12, 0, 77]);
    call("attach", own, request::ATTACH, &[12, 0x80, space]);
    call("destroy", &device.iommu, request::DESTROY, &[8, space]);
    call("ranges", &device.iommu, request::RANGES, &[32, space]);
    call("ranges", &device.iommu, request::RANGES, &[32, 77]);
    call("map", &device.iommu, request::MAP, &[40, 7, 77]);
    for index in [0, 1, 7, 8, 99] {
        show("region", device.region(index).map(|it| (it.size, it.offset, it.flags & 7)));
    }
    mapping_errors(&device)?;
    region_errors(&device)
}

fn registers() -> Result<()> {
    const SERIAL_SCRATCH: u64 = 7;
    let (edu, mut word) = (Device::find(0x1234, 0x11e8)?, [0; 8]);
    edu.file.write_all_at(&MARK.to_le_bytes(), SOURCE as u64)?;
    edu.file.read_exact_at(&mut word, SOURCE as u64)?;
    println!("register: {:#x}", u64::from_le_bytes(word));

    let serial = Device::find(0x1b36, 0x0002)?;
    serial.write_config(4, serial.read_config(4)? & 0xffff | 1)?;
    serial.file.write_all_at(&[42], SERIAL_SCRATCH)?;
    let count = serial.file.read_at(&mut word, SERIAL_SCRATCH)?;
    println!("{} ports, the last: {:?}", serial.region(0)?.size, &word[..count]);
    Ok(())
}

fn mapping_errors(device: &Device) -> Result<()> {
    let (pages, all) = (mmap(2 * PAGE as usize, None, 0)?, FIXED | READABLE | WRITEABLE);
    for (start, len, iova, flags) in [
        (pages, 2 * PAGE, IOVA, all),
        (pages, PAGE, IOVA + PAGE, all),
        (pages, PAGE, 0, FIXED),
        (pages, PAGE, 0, 0x87),
        (pages, 0, 0, all),
        (pages, 100, 0, all),
        (pages, PAGE, 8, all),
        (pages, PAGE, 0xfee0_0000, all),
        (pages, PAGE, 1 << 60, all),
        (pages, 2 * PAGE, !0xfff, all),
        (pages, PAGE, !0, all),
        (PAGE as *mut u8, PAGE, 0, all),
    ] {
        // SAFETY: the device is idle.
        show("map", unsafe { device.map(start, len, iova, flags) });
    }
    // SAFETY: the same.
    show("map anywhere", unsafe { device.map(pages, PAGE, 0, READABLE) }.map(|iova| iova % PAGE));
    for (iova, len) in [(IOVA, PAGE), (IOVA, 0), (1 << 30, PAGE), (!0, 1), (0, !0), (0, !0)] {
        show("unmap", device.unmap(iova, len));
    }
    Ok(())
}

fn region_errors(device: &Device) -> Result<()> {
    const BAR_0: u8 = 0x10;
    let (mut word, before) = ([0; 4], device.read_config(BAR_0)?);
    device.write_config(BAR_0, !0)?;
    show("the size of a BAR", device.read_config(BAR_0));
    device.write_config(BAR_0, before)?;
    device.write_config(0, 0)?;
    show("its id", device.read_config(0));
    show("its version", device.file.read_at(&mut word, 0).map(|count| (count, word)));
    for offset in [device.config + 254, 1 << 20, 1 << 40] {
        show("read", device.file.read_at(&mut word, offset));
    }
    for (len, offset) in [(2 << 20, 0), (4096, 1 << 40), (4096, device.config)] {
        show("mmap", mmap(len, Some(&device.file), offset).map(drop));
    }
    Ok(())
}
