//! One line with all that a kernel is given, but for where in RAM it lies.

use core::fmt::{self, Write};

use bootloader_api::BootInfo;
use bootloader_api::info::MemoryRegionKind;
use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{CS, SS, Segment};
use x86_64::registers::control::{Cr0, Cr3, Cr4, Efer};
use x86_64::registers::model_specific::GsBase;
use x86_64::structures::paging::mapper::TranslateResult;
use x86_64::structures::paging::{OffsetPageTable, PageTableFlags as Flags, Translate};

core::arch::global_asm!(
    ".pushsection .tdata.kept, \"awTR\", @progbits",
    ".quad 0x1234",
    ".popsection"
);

static mut DATA: u64 = 7;
static mut ZEROS: [u64; 2000] = [0; 2000];
static RELOCATED: &u64 = &9;

pub fn describe(out: &mut impl Write, info: &BootInfo) -> fmt::Result {
    let offset = info.physical_memory_offset.into_option().unwrap();
    let root = Cr3::read().0.start_address().as_u64();
    // SAFETY: the tables are only read.
    let tables =
        unsafe { OffsetPageTable::new(&mut *((offset + root) as *mut _), VirtAddr::new(offset)) };
    let framebuffer = info.framebuffer.as_ref().unwrap();
    let (tls, stack) = (info.tls_template.into_option().unwrap(), info.kernel_stack_bottom);
    for (name, addr) in [
        ("code", super::hopping::main as *const () as u64),
        ("relro", (&raw const RELOCATED).addr() as u64),
        ("data", (&raw const DATA).addr() as u64),
        ("info", (&raw const *info).addr() as u64),
        ("guard", stack - 1),
        ("stack", stack),
        ("top", stack + info.kernel_stack_len - 1),
        ("framebuffer", framebuffer.buffer().as_ptr() as u64),
        ("ramdisk", info.ramdisk_addr.into_option().unwrap() + info.ramdisk_len - 1),
        ("apic", offset + 0xfee0_0000),
    ] {
        write!(out, "{name} {addr:#x} ")?;
        if let TranslateResult::Mapped { frame, flags, .. } = tables.translate(VirtAddr::new(addr))
        {
            write!(out, "{} {:x}, ", frame.size(), flags - Flags::ACCESSED - Flags::DIRTY)?;
        }
    }

    // SAFETY: the loader has mapped all this, and nothing else uses the statics.
    unsafe {
        assert_eq!((&raw mut DATA).replace(8), 7);
        assert_eq!((&raw mut ZEROS).replace([1; 2000]), [0; 2000]);
        assert_eq!(*(&raw const RELOCATED).read_volatile(), 9);
        assert_eq!((tls.start_addr as *const u64).read_unaligned(), 0x1234);
        assert_eq!(*((offset + info.kernel_addr) as *const [u8; 4]), *b"\x7fELF");
        let rsdp = offset + info.rsdp_addr.into_option().unwrap();
        assert_eq!(*(rsdp as *const [u8; 8]), *b"RSD PTR ");
    }
    if let Some(index) = info.recursive_index.into_option() {
        let addr = VirtAddr::new_truncate(u64::from(index) * 0x80_4020_1000);
        assert_eq!(tables.translate_addr(addr).unwrap().as_u64(), root);
    }
    let firmware = info.memory_regions.iter().filter(|region| {
        !matches!(region.kind, MemoryRegionKind::Usable | MemoryRegionKind::Bootloader)
    });
    write!(out, "{tls:x?} {:x?} {:?} ", info.recursive_index, framebuffer.info())?;
    write!(out, "{:x?} {:x} {} ", info.rsdp_addr, info.kernel_image_offset, info.kernel_len)?;
    for region in firmware.filter(|region| !super::hopping::is_ours(region)) {
        write!(out, "{:x}-{:x} {:?} ", region.start, region.end, region.kind)?;
    }
    write!(out, "{:x} {:x} {:x} ", Cr0::read_raw(), Cr4::read_raw(), Efer::read_raw())?;
    write!(out, "{:?} ", x86_64::instructions::tables::sgdt().base.align_down(4096u64))?;
    writeln!(out, "{:?} {:?} {:?}", CS::get_reg(), SS::get_reg(), GsBase::read())
}
