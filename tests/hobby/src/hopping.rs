//! What each of the kernels does: check what came in, poison all free memory, and hop.
//!
//! The ramdisk has the successors, each behind its size. They take turns.

use core::fmt::{self, Write};
use core::slice;

use baton_live::{Error, Live, versioned};
use bootloader_api::BootInfo;
use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use uart_16550::Uart16550;
use x86_64::VirtAddr;
use x86_64::registers::control::{Cr4, Cr4Flags};
use x86_64::registers::model_specific::GsBase;

const HOPS: u64 = 100;
const BUFFER_SIZE: usize = 6 << 20;
const FRAMES: usize = 300;

struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: on QEMU's PC these ports are a UART.
        unsafe { Uart16550::new_port(0x3f8) }.unwrap().send_bytes_exact(text.as_bytes());
        Ok(())
    }
}

pub fn main(info: &'static mut BootInfo) -> ! {
    let mut live = baton_live::start(info).unwrap();
    let hop = live.hops();
    let bytes = |counts: fn(&MemoryRegion) -> bool| -> u64 {
        info.memory_regions.iter().filter(|it| counts(it)).map(|it| it.end - it.start).sum()
    };
    let usable = bytes(|region| region.kind == MemoryRegionKind::Usable);
    write!(Serial, "\nhop {hop} usable {usable} all {} ", bytes(|_| true)).unwrap();
    super::describe::describe(&mut Serial, info).unwrap();

    check_values(&mut live, info);
    check_frames(&mut live, info);
    if hop == HOPS {
        writeln!(Serial, "done").unwrap();
        halt();
    }
    // A successor has to find these as a cold boot leaves them.
    GsBase::write(VirtAddr::new(0x1000));
    // SAFETY: no page is global.
    unsafe { Cr4::update(|flags| flags.insert(Cr4Flags::PAGE_GLOBAL)) };

    let file = successors(info).cycle().nth(hop as usize).unwrap();
    assert!(matches!(live.load(&file[..file.len() - 1]), Err(Error::BadFile(_))));
    let successor = live.load(file).unwrap();
    poison(info, successor.memory_regions());
    // SAFETY: this kernel has started no device and no other CPU.
    unsafe { successor.jump() }
}

fn check_values(live: &mut Live, info: &mut BootInfo) {
    let hop = live.hops();
    let count = live.keep("count", || 0u64).unwrap();
    assert_eq!(core::mem::replace(count, hop + 1), hop);
    let pixel = &mut info.framebuffer.as_mut().unwrap().buffer_mut()[0];
    assert!(core::mem::replace(pixel, hop as u8 + 1) == hop as u8 || hop == 0);

    // Only the first kernel and the last ask for this, and all others pass it on.
    if hop == 0 || hop == HOPS {
        let buffer = live.keep_buffer(versioned("buffer", 3), BUFFER_SIZE).unwrap();
        for (word, expected) in buffer.as_chunks_mut().0.iter_mut().zip(1u64..) {
            let before = u64::from_le_bytes(core::mem::replace(word, expected.to_le_bytes()));
            assert_eq!(before, if hop == 0 { 0 } else { expected });
        }
    } else {
        let changed = Error::Changed { name: "buffer", version: 3, size: BUFFER_SIZE as u64 };
        assert_eq!(live.keep_buffer("buffer", BUFFER_SIZE).unwrap_err(), changed);
    }
}

fn check_frames(live: &mut Live, info: &BootInfo) {
    let hop = live.hops();
    if hop == 0 {
        let usable = info.memory_regions.iter().filter(|it| it.kind == MemoryRegionKind::Usable);
        let frames = usable.flat_map(|it| (it.start.max(1 << 20)..it.end).step_by(3 * 4096));
        live.keep_frames("frames", frames.take(FRAMES)).unwrap();
    }
    let frames = live.frames("frames").unwrap();
    assert_eq!(frames.len(), FRAMES);
    for addr in frames {
        // SAFETY: the frame is this kernel's.
        let words = unsafe { words(info, *addr, addr + 4096) };
        assert!(hop == 0 || words.iter().all(|word| *word == addr + hop));
        words.fill(addr + hop + 1);
    }
}

/// Overwrites what is `Usable` both for this kernel and in the successor's `map`. The next kernel
/// does the same, and so reaches what this one is using.
fn poison(info: &BootInfo, map: &[MemoryRegion]) {
    let is_usable = |region: &&MemoryRegion| region.kind == MemoryRegionKind::Usable;
    for ours in info.memory_regions.iter().filter(is_usable) {
        for theirs in map.iter().filter(is_usable) {
            let (start, end) = (ours.start.max(theirs.start), ours.end.min(theirs.end));
            if start < end {
                // SAFETY: nothing uses this memory.
                unsafe { words(info, start, end) }.fill(0xdead_beef_dead_beef);
            }
        }
    }
}

/// # Safety
/// 1. The physical memory from `start` to `end` is the caller's.
unsafe fn words<'a>(info: &BootInfo, start: u64, end: u64) -> &'a mut [u64] {
    let first = info.physical_memory_offset.into_option().unwrap() + start;
    // SAFETY: it is mapped, and the caller vouches for the rest.
    unsafe { slice::from_raw_parts_mut(first as *mut u64, (end - start) as usize / 8) }
}

fn successors(info: &BootInfo) -> impl Iterator<Item = &[u8]> + Clone {
    let start = info.ramdisk_addr.into_option().unwrap() as *const u8;
    // SAFETY: the ramdisk is mapped there.
    let mut rest = unsafe { slice::from_raw_parts(start, info.ramdisk_len as usize) };
    core::iter::from_fn(move || {
        let size = u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?);
        rest.split_off(..size as usize)
    })
}

/// Whether `baton-live` has marked it.
pub fn is_ours(region: &MemoryRegion) -> bool {
    matches!(region.kind, MemoryRegionKind::UnknownBios(kind) if kind.to_be_bytes().starts_with(b"KHO"))
}

fn halt() -> ! {
    loop {
        x86_64::instructions::hlt();
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    let _ = writeln!(Serial, "\n{info}\nfailed");
    halt()
}
