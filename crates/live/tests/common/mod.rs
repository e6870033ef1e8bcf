//! These tests cannot jump to a kernel. So they use a machine whose RAM is a vector on the host,
//! and a minimal ELF file that is loaded but never run.

use baton_live::{Live, Successor};
use bootloader_api::config::Mapping;
use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use bootloader_api::{BootInfo, BootloaderConfig};

pub const MIB: u64 = 1 << 20;
pub const RAM: u64 = 64 * MIB;

pub struct Machine {
    ram: Vec<u8>,
    /// The host's address of physical address 0. It is the first page boundary in `ram`.
    pub offset: u64,
    pub info: BootInfo,
}

impl Machine {
    pub fn new() -> Self {
        let mut ram = vec![0; (RAM + 4096) as usize];
        let offset = (ram.as_mut_ptr() as u64).next_multiple_of(4096);
        let map = [
            (0, 0x9fc00, MemoryRegionKind::Usable),
            (0x9fc00, MIB, MemoryRegionKind::UnknownBios(2)),
            (MIB, 2 * MIB, MemoryRegionKind::Bootloader),
            (2 * MIB, RAM, MemoryRegionKind::Usable),
        ];
        let map = map.map(|(start, end, kind)| MemoryRegion { start, end, kind });
        Self { ram, offset, info: boot_info(offset, &map) }
    }

    pub fn start(&mut self) -> Live {
        baton_live::start(&mut self.info).unwrap()
    }

    /// Stands in for the jump: takes the successor's memory map, and overwrites all that is
    /// `Usable` in it.
    pub fn enter(&mut self, successor: Successor<'_>) {
        self.info = boot_info(self.offset, successor.memory_regions());
        for region in self.usable() {
            self.bytes(region.start, region.end - region.start).fill(0xa5);
        }
    }

    pub fn hop(&mut self, mut live: Live) -> Live {
        self.enter(live.load(&kernel(|_| {})).unwrap());
        self.start()
    }

    pub fn usable(&self) -> Vec<MemoryRegion> {
        let regions = self.info.memory_regions.iter();
        regions.filter(|region| region.kind == MemoryRegionKind::Usable).copied().collect()
    }

    pub fn bytes(&mut self, addr: u64, len: u64) -> &mut [u8] {
        assert!(addr + len <= RAM && !self.ram.is_empty());
        // SAFETY: the range lies in `ram`, as the assertion has checked.
        unsafe { std::slice::from_raw_parts_mut((self.offset + addr) as *mut u8, len as usize) }
    }
}

fn boot_info(offset: u64, map: &[MemoryRegion]) -> BootInfo {
    let mut info = BootInfo::new(map.to_vec().leak().into());
    info.physical_memory_offset = Some(offset).into();
    info
}

/// A position-independent kernel with one segment and one relocation.
pub fn kernel(configure: impl FnOnce(&mut BootloaderConfig)) -> Vec<u8> {
    let mut config = BootloaderConfig::new_default();
    config.mappings.physical_memory = Some(Mapping::Dynamic);
    configure(&mut config);
    let words =
        |words: &[u64]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let mut file = vec![0; 0x3c0];
    for (at, bytes) in [
        (0, b"\x7fELF\x02\x01\x01".to_vec()),
        // The ELF header: type and machine, entry point, and the offsets and sizes of the two
        // tables of headers.
        (0x10, words(&[0x1_003e_0003, 0x200, 0x40, 0x300, 0x0038_0040 << 32, 0x2_0003_0040_0002])),
        // A segment that is loaded, and the dynamic one.
        (0x40, words(&[0x7_0000_0001, 0, 0, 0, 0x300, 0x3000, 0x1000])),
        (0x78, words(&[0x6_0000_0002, 0xc0, 0xc0, 0xc0, 0x30, 0x30, 8])),
        (0xc0, words(&[7, 0xf0, 8, 24, 0, 0])),
        (0xf0, words(&[0x208, 8, 0x200])),
        (0x110, config.serialize().to_vec()),
        (0x1c0, b"\0.bootloader-config\0".to_vec()),
        // The sections: the configuration, and the names.
        (0x340, words(&[0x1_0000_0001, 2, 0x110, 0x110, config.serialize().len() as u64])),
        (0x380, words(&[0x3_0000_0000, 0, 0, 0x1c0, 20])),
    ] {
        file[at..][..bytes.len()].copy_from_slice(&bytes);
    }
    file
}
