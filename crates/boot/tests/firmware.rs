//! Tables as firmware other than QEMU's writes them.

use baton_boot::firmware::{MapWarning, complete_e820};
use baton_boot::power::{SoftOff, soft_off};
use baton_boot::{BootParams, E820Entry, Options, acpi};
use baton_mem::PhysMemory;
use zerocopy::IntoBytes;

struct Flat(Vec<u8>);

impl PhysMemory for Flat {
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]> {
        self.0.get(addr as usize..addr.checked_add(len)? as usize)
    }
}

fn with_sum(mut bytes: Vec<u8>, at: usize, len: usize) -> Vec<u8> {
    bytes[at] = bytes[..len].iter().fold(0u8, |sum, byte| sum.wrapping_sub(*byte));
    bytes
}

fn table(signature: &[u8], revision: u8, len: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; 0x200];
    let head: [(usize, &[u8]); 3] =
        [(0, signature), (4, &(len as u32).to_le_bytes()), (8, &[revision])];
    for (at, field) in head.iter().chain(fields) {
        bytes[*at..][..field.len()].copy_from_slice(field);
    }
    with_sum(bytes, 9, len)
}

/// An RSDP at 0 that names `xsdt`, an RSDT at 0x200, and `tables` from 0x400 on.
fn acpi_with(revision: u8, xsdt: u8, tables: &[Vec<u8>]) -> Flat {
    let mut rsdp = [&b"RSD PTR "[..], &[0; 0x1f8]].concat();
    (rsdp[15], rsdp[17], rsdp[25]) = (revision, 2, xsdt);
    Flat([with_sum(rsdp, 8, 20), table(b"RSDT", 1, 40, &[(37, &[4])]), tables.concat()].concat())
}

#[test]
fn an_old_root_pointer_leads_to_the_rsdt_and_an_old_srat_has_small_domains() {
    let memory = [(48, &[1, 40, 3, 0xaa, 0xbb][..]), (66, &[0x10]), (76, &[1])];
    let cpu = [(88, &[0, 16, 4, 0, 1, 0, 0, 0, 0, 0xcc][..])];
    for (rsdp_revision, xsdt) in [(0, 4), (1, 4), (2, 0), (2, 6)] {
        for (revision, nodes) in [(1, [3, 4]), (3, [0xbb_aa03, 0xcc04])] {
            let srat = table(b"SRAT", revision, 104, &[&memory[..], &cpu].concat());
            let found = acpi::affinities(&acpi_with(rsdp_revision, xsdt, &[srat]), 0).unwrap();
            assert_eq!(Vec::from_iter(found.iter().map(|(_, node)| *node)), nodes);
        }
    }
}

#[test]
fn the_way_to_switch_off_comes_from_the_fadt_and_the_dsdt() {
    let dsdt = table(b"DSDT", 1, 60, &[(36, b"\x08_S5_\x12\x08\x04\x0a\x07\x01\0\0")]);
    let off = |len, fields: &[(usize, &[u8])]| {
        let fadt = table(b"FACP", 1, len, &[&[(41, &[6][..])], fields].concat());
        soft_off(&acpi_with(0, 0, &[fadt, dsdt.clone()]), 0).unwrap()
    };
    let both = [Some(SoftOff::Word(0xb004, 0x3c00)), Some(SoftOff::Word(0x44, 0x2400))];
    assert_eq!(off(116, &[(64, &[4, 0xb0]), (68, &[0x44])]), both);
    assert_eq!(off(244, &[(64, &[1]), (172, &[1, 16, 0, 0, 4, 0xb0])]), [both[0], None]);
    assert_eq!(
        off(268, &[(114, &[0x10]), (249, &[2])]),
        [None, Some(SoftOff::Memory(0x200, 0x3c))]
    );
}

#[test]
fn a_memory_map_of_any_length_is_merged_or_warned_of() {
    let complete = |count: u64, stride: u64| {
        let ram = |n: u64| E820Entry {
            addr: ((1 + n * stride) << 20).into(),
            size: (1 << 20).into(),
            kind: 1.into(),
        };
        let mut entries: Vec<E820Entry> = (0..count).map(ram).collect();
        entries[0].size = 4096.into();
        entries[2].size += stride - 1;
        entries[1] = E820Entry { addr: entries[2].addr, size: 1.into(), kind: 2.into() };
        let mut params = BootParams::default();
        params.set_e820(&entries);
        let more = entries[128..].as_bytes();
        params.header.setup_data = 8.into();
        let memory = Flat([&[0; 16][..], [1, more.len() as u32].as_bytes(), more].concat());
        (complete_e820(&mut params, &memory), params.ram().pages())
    };
    assert_eq!(complete(300, 1), (Ok(()), 298 * 256));
    assert_eq!(complete(130, 2), (Err(MapWarning::TooLong(2)), 127 * 256 - 1));
    assert_eq!(complete(128, 2).0, Err(MapWarning::Full));
}

#[test]
fn a_command_line_is_never_cut_inside_an_option() {
    let line = "a=1 b=\"2 3\" c";
    assert_eq!(
        [2, 3, 9, 11, 12, 13].map(|limit| Options::shortened(line, limit).len()),
        [0, 3, 3, 11, 11, 13]
    );
    let options = Options::parse("kho-scratch=8M,0,0 reserve-mem=1M:0:a-b").0;
    assert_eq!(
        (options.kho_scratch.unwrap(), &options.reserve_mem[0].name[..]),
        ("8M,0,0".into(), "a-b")
    );
}

#[test]
fn the_madt_says_how_the_rtc_and_the_nmi_line_are_wired() {
    let madt = |entries: &[&[u8]]| {
        let entries = entries.concat();
        acpi_with(0, 0, &[table(b"APIC", 1, 44 + entries.len(), &[(44, &entries)])])
    };
    let moved = |irq: u8, flags: u8| [2, 10, 0, irq, 20, 0, 0, 0, flags, 0];
    for (irq, flags, expected) in [(8, 0, false), (8, 0xd, false), (8, 7, true), (9, 0xf, false)] {
        assert_eq!(acpi::is_irq_active_low(&madt(&[&moved(irq, flags)]), 0, 8), expected);
    }

    // The CPU with the APIC id 6 has the number 3, and the one with 7 has 4.
    let cpus: &[u8] = &[0, 8, 3, 6, 1, 0, 0, 0, 9, 16, 0, 0, 7, 0, 0, 0, 1, 0, 0, 0, 4, 0, 0, 0];
    let line = |entry: &[u8], id: u8| {
        acpi::nmi_line(&madt(&[cpus, entry]), 0, id).map(|line| (line.pin, line.is_active_low))
    };
    assert_eq!(line(&[], 6), None);
    assert_eq!(line(&[4, 6, 0xff, 0, 0, 1], 6), Some((1, false)));
    assert_eq!(line(&[4, 6, 3, 7, 0, 0], 6), Some((0, true)));
    assert_eq!(line(&[4, 6, 6, 7, 0, 0], 6), None);
    assert_eq!(line(&[10, 12, 3, 0, 4, 0, 0, 0, 1, 0, 0, 0], 7), Some((1, true)));
    assert_eq!(line(&[10, 12, 5, 0, 0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0], 6), Some((0, false)));
}
