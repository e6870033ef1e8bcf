//! `boot_params`: the page in which a loader tells a kernel about the machine.
//!
//! A kernel starts with no knowledge of where RAM is, or where its command line and its initrd lie.
//! The boot protocol puts all of that into one page with a fixed layout, which Linux also calls the
//! zero page. Its largest part is the firmware's memory map, which is named E820 after the BIOS
//! call that returns it. What does not fit in the page, such as a handover, goes into a linked list
//! that starts at [`SetupHeader::setup_data`].
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use baton_mem::{Span, SpanSet};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The offset of the setup header, which is the same in a bzImage and in `boot_params`.
pub(crate) const HEADER_OFFSET: usize = 0x1f1;
/// The most ranges that the memory map in `boot_params` can hold.
pub(crate) const E820_ENTRIES: usize = 128;
/// Memory from 64 TiB on is ignored. With 4-level paging, Linux cannot use more either.
const IDENTITY_LIMIT: u64 = 1 << 46;
/// Linux treats the first MiB as scratch, so nothing there can be handed over.
const FIRST_MIB: Span = Span::covering(0, 1 << 20).unwrap();

/// The header in which a bzImage describes itself, as of version 2.15 of the boot protocol. The
/// loader copies it into `boot_params` and fills in some fields. The fields have Linux's names.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
#[allow(missing_docs)]
pub struct SetupHeader {
    pub setup_sects: u8,
    pub root_flags: U16,
    pub syssize: U32,
    pub ram_size: U16,
    pub vid_mode: U16,
    pub root_dev: U16,
    pub boot_flag: U16,
    pub jump: [u8; 2],
    pub header: [u8; 4],
    pub version: U16,
    pub realmode_swtch: U32,
    pub start_sys_seg: U16,
    pub kernel_version: U16,
    pub type_of_loader: u8,
    pub loadflags: u8,
    pub setup_move_size: U16,
    pub code32_start: U32,
    pub ramdisk_image: U32,
    pub ramdisk_size: U32,
    pub bootsect_kludge: U32,
    pub heap_end_ptr: U16,
    pub ext_loader_ver: u8,
    pub ext_loader_type: u8,
    pub cmd_line_ptr: U32,
    pub initrd_addr_max: U32,
    pub kernel_alignment: U32,
    pub relocatable_kernel: u8,
    pub min_alignment: u8,
    pub xloadflags: U16,
    pub cmdline_size: U32,
    pub hardware_subarch: U32,
    pub hardware_subarch_data: U64,
    pub payload_offset: U32,
    pub payload_length: U32,
    pub setup_data: U64,
    pub pref_address: U64,
    pub init_size: U32,
    pub handover_offset: U32,
    pub kernel_info_offset: U32,
}

impl SetupHeader {
    pub(crate) const BOOT_FLAG: u16 = 0xaa55;
    pub(crate) const MAGIC: [u8; 4] = *b"HdrS";
    /// A bit of `loadflags`: the payload is loaded at or above 1 MiB.
    pub(crate) const LOADED_HIGH: u8 = 1;
    /// A bit of `xloadflags`: the kernel has a 64-bit entry point.
    pub(crate) const XLF_KERNEL_64: u16 = 1;
    /// A bit of `xloadflags`: the kernel, its initrd and its parameters may lie above 4 GiB.
    pub(crate) const XLF_ABOVE_4G: u16 = 2;
    /// A bit of `xloadflags`: the kernel can be entered with 5-level paging on.
    pub(crate) const XLF_5LEVEL: u16 = 1 << 5;
}

/// One range of the firmware's memory map.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct E820Entry {
    /// The physical address at which the range starts.
    pub addr: U64,
    /// The size in bytes.
    pub size: U64,
    /// What the range is used for, such as [`Self::RAM`].
    pub kind: U32,
}

impl E820Entry {
    /// Usable memory.
    pub const RAM: u32 = 1;
    /// Memory that the kernel must leave alone.
    pub const RESERVED: u32 = 2;
    /// Memory that holds ACPI tables.
    pub const ACPI: u32 = 3;
    /// Memory that the firmware keeps across sleep.
    pub const NVS: u32 = 4;

    /// The address and the size of the part of the range that lies below `IDENTITY_LIMIT`.
    fn reachable(&self) -> (u64, u64) {
        let addr = self.addr.get().min(IDENTITY_LIMIT);
        (addr, self.size.get().min(IDENTITY_LIMIT - addr))
    }

    fn is_ram(&self) -> bool {
        self.kind == Self::RAM
    }

    /// The pages that lie wholly inside the range.
    fn whole_pages(&self) -> Option<Span> {
        let (addr, size) = self.reachable();
        Span::inside(addr, size)
    }

    /// The pages that the range touches.
    fn span(&self) -> Option<Span> {
        let (addr, size) = self.reachable();
        Span::covering(addr, size)
    }
}

/// Where UEFI's system table and memory map are. On other firmware, all fields are zero.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct EfiInfo {
    pub signature: [u8; 4],
    pub system_table: U32,
    _descriptor_size_and_version: [U32; 2],
    pub map: U32,
    pub map_size: U32,
    pub system_table_high: U32,
    pub map_high: U32,
}

/// The page `boot_params`. Only the fields that Baton reads or writes have names here.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct BootParams {
    pub(crate) screen_info: [u8; 0x40],
    _before_rsdp: [u8; 0x70 - 0x40],
    /// The ACPI root pointer, or 0 if the kernel has to search for it.
    pub acpi_rsdp_addr: U64,
    _before_ext: [u8; 0xc0 - 0x78],
    ext_ramdisk_image: U32,
    ext_ramdisk_size: U32,
    ext_cmd_line_ptr: U32,
    _before_efi: [u8; 0x1c0 - 0xcc],
    pub(crate) efi: EfiInfo,
    _before_e820_entries: [u8; 0x1e8 - 0x1e0],
    e820_entries: u8,
    _before_secure_boot: [u8; 0x1ec - 0x1e9],
    pub(crate) secure_boot: u8,
    _before_header: [u8; HEADER_OFFSET - 0x1ed],
    /// The image's setup header, as the loader filled it in.
    pub header: SetupHeader,
    _before_e820: [u8; 0x2d0 - 0x26c],
    e820_table: [E820Entry; E820_ENTRIES],
    _rest: [u8; 0x1000 - 0xcd0],
}

const _: () = assert!(size_of::<BootParams>() == 4096);

impl Default for BootParams {
    fn default() -> Self {
        Self::new_zeroed()
    }
}

/// Puts an address together from two fields. The protocol began with 32-bit addresses, and their
/// upper halves were added later, in other places.
pub(crate) fn join(high: U32, low: U32) -> u64 {
    u64::from(high.get()) << 32 | u64::from(low.get())
}

/// The upper and the lower half of `value`, for two such fields.
pub(crate) fn split(value: u64) -> (U32, U32) {
    (((value >> 32) as u32).into(), (value as u32).into())
}

impl BootParams {
    /// The firmware's memory map.
    pub fn e820(&self) -> &[E820Entry] {
        &self.e820_table[..usize::from(self.e820_entries).min(E820_ENTRIES)]
    }

    /// Sets the memory map. Entries beyond the 128 that it can hold are left out.
    pub fn set_e820(&mut self, entries: &[E820Entry]) {
        let count = entries.len().min(E820_ENTRIES);
        self.e820_table[..count].copy_from_slice(&entries[..count]);
        self.e820_entries = count as u8;
    }

    /// Sets the memory map from a list of any length. Neighbouring ranges of one kind are merged.
    /// If the list is still too long, the smallest ranges that can be spared are left out, and the
    /// result says how many.
    pub fn fit_e820(&mut self, mut entries: Vec<E820Entry>) -> usize {
        entries.retain(|entry| entry.size != 0);
        sort(&mut entries, &|entry| [entry.kind.get().into(), entry.addr.get()]);
        entries.dedup_by(|next, kept| {
            let end = |entry: &E820Entry| entry.addr.get().saturating_add(entry.size.get());
            let joins = next.kind == kept.kind && next.addr.get() <= end(kept);
            if joins {
                kept.size = (end(kept).max(end(next)) - kept.addr.get()).into();
            }
            joins
        });
        let excess = entries.len().saturating_sub(E820_ENTRIES);
        if excess > 0 {
            // Leaving out RAM only wastes it. But a range that holds ACPI tables, or that forbids
            // the use of some RAM, is needed, so those ranges are the last to go.
            let ram: SpanSet =
                entries.iter().filter(|entry| entry.is_ram()).filter_map(E820Entry::span).collect();
            let overlaps_ram = |range| ram.iter().any(|span| span.overlap(range).is_some());
            let is_needed = |entry: &E820Entry| {
                [E820Entry::ACPI, E820Entry::NVS].contains(&entry.kind.get())
                    || (!entry.is_ram() && entry.span().is_some_and(overlaps_ram))
            };
            sort(&mut entries, &|entry| [is_needed(entry).into(), entry.size.get()]);
            entries.drain(..excess);
        }
        sort(&mut entries, &|entry| [entry.addr.get(), 0]);
        self.set_e820(&entries);
        excess
    }

    /// The pages that a kernel may use: those from 1 MiB on that the map lists as RAM. Where ranges
    /// overlap, a page is left out if any range of another kind touches it.
    pub fn ram(&self) -> SpanSet {
        let usable = self.e820().iter().filter(|entry| entry.is_ram());
        let others = self.e820().iter().filter(|entry| !entry.is_ram());
        let ram: SpanSet = usable.filter_map(E820Entry::whole_pages).collect();
        ram.without(others.filter_map(E820Entry::span)).without([FIRST_MIB])
    }

    /// The memory that a kernel's page tables should map: all of the first 4 GiB, where firmware
    /// and devices have their places, and above that the RAM and all that may hold ACPI's tables.
    /// Firmware also puts those into small reserved ranges, but not above the last memory, where the
    /// windows of devices are.
    pub fn mapped(&self) -> SpanSet {
        const LARGEST_RESERVED: u64 = 256 << 20;
        let is_memory = |entry: &&E820Entry| {
            entry.is_ram() || matches!(entry.kind.get(), E820Entry::ACPI | E820Entry::NVS)
        };
        let memory = self.e820().iter().filter(is_memory).filter_map(E820Entry::span);
        let mut mapped: SpanSet = memory.chain([Span::BELOW_4G]).collect();
        for span in self.e820().iter().filter_map(E820Entry::span) {
            let end = mapped.iter().next_back().map_or(0, Span::end_addr);
            if (1 << 32..=end).contains(&span.addr()) && span.bytes() < LARGEST_RESERVED {
                mapped.add(span);
            }
        }
        mapped
    }

    /// The address of the command line, or 0.
    pub fn cmdline_addr(&self) -> u64 {
        join(self.ext_cmd_line_ptr, self.header.cmd_line_ptr)
    }

    /// The address and the size of the initrd.
    pub fn initrd(&self) -> (u64, u64) {
        (
            join(self.ext_ramdisk_image, self.header.ramdisk_image),
            join(self.ext_ramdisk_size, self.header.ramdisk_size),
        )
    }

    /// Sets the address of the command line.
    pub fn set_cmdline_addr(&mut self, addr: u64) {
        (self.ext_cmd_line_ptr, self.header.cmd_line_ptr) = split(addr);
    }

    /// Sets the address and the size of the initrd.
    pub fn set_initrd(&mut self, addr: u64, size: u64) {
        (self.ext_ramdisk_image, self.header.ramdisk_image) = split(addr);
        (self.ext_ramdisk_size, self.header.ramdisk_size) = split(size);
    }
}

/// Each kind of key would add a copy of the sorting code to the kernel, so there is only this one.
fn sort(entries: &mut [E820Entry], key: &dyn Fn(&E820Entry) -> [u64; 2]) {
    entries.sort_unstable_by_key(key);
}
