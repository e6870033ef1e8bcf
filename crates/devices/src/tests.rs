//! Tests that compare the IOMMU's page tables with a model, and that the check refuses damage.

extern crate std;

use std::boxed::Box;
use std::collections::BTreeMap;
use std::vec::Vec;

use baton_kho::{Claims, Error};
use baton_mem::{BlockSet, PAGE_SIZE, PhysMemory};
use fastrand::Rng;
use zerocopy::IntoBytes;

use super::*;
use crate::format::*;
use crate::tables::{FRAME, READ, Tables, WRITE};

const LOCATION: Location = Location { addr: 16 << 20, levels: 3 };
/// The only page that programs have.
const PAGE: u64 = 32 << 20;

/// A device table with one space, which is empty.
fn new_tables() -> Tables {
    // SAFETY: any bytes are a device table.
    let raw = Box::leak(unsafe { Box::<DeviceTable>::new_zeroed().assume_init() });
    let mut tables = Tables { raw, location: LOCATION };
    tables.set_up();
    tables.reset(0);
    tables.raw.state.files[0].program = 1;
    tables.raw.state.spaces[0].iommu = 1;
    tables
}

fn bytes_of(table: &DeviceTable) -> Vec<u8> {
    // SAFETY: the table was made of zeros, so even its padding is initialised.
    unsafe {
        core::slice::from_raw_parts(core::ptr::from_ref(table).cast(), size_of::<DeviceTable>())
    }
    .to_vec()
}

struct Ram<'a>(&'a [u8]);

impl PhysMemory for Ram<'_> {
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]> {
        let start = if addr == PAGE { 0 } else { addr.checked_sub(LOCATION.addr)? };
        self.0.get(start as usize..)?.get(..len as usize)
    }
}

struct AllPreserved;

impl Claims for AllPreserved {
    fn claim(&mut self, _: BlockSet) -> Result<bool, Error> {
        Ok(true)
    }
}

fn is_sound(table: &[u8]) -> bool {
    let blob = [b"BATNDEVS", VERSION.as_bytes(), LOCATION.as_bytes()].concat();
    claim(&blob, &Ram(table), &mut AllPreserved).is_ok()
}

/// The entry that the IOMMU would find.
fn translate(tables: &Tables, iova: u64) -> u64 {
    [30, 21, 12].into_iter().fold(LOCATION.table(0), |entry, shift| {
        match LOCATION.index_of(entry) {
            Some(table) => tables.raw.tables[table][(iova >> shift) as usize % 512],
            None => 0,
        }
    })
}

#[test]
fn the_tables_lead_to_what_is_mapped_and_none_is_left_over() {
    let (mut tables, mut model, mut random) = (new_tables(), BTreeMap::new(), Rng::with_seed(1));
    // These addresses lie on both sides of the edges between page tables.
    let places: Vec<u64> = [2 << 20, 4 << 20, 1 << 30, 5 << 30]
        .into_iter()
        .flat_map(|edge| (edge - 2 * PAGE_SIZE..edge + 2 * PAGE_SIZE).step_by(PAGE_SIZE as usize))
        .collect();
    for _ in 0..300 {
        let [one, other] = [(); 2].map(|()| *random.choice(&places).unwrap());
        if random.u8(..4) > 0 {
            let entry = PAGE | random.u64(READ..=READ | WRITE);
            tables.map(0, one, entry).unwrap();
            model.insert(one, entry);
        } else {
            tables.unmap(0, one..other);
            model.retain(|iova, _| !(one..other).contains(iova));
        }
        for iova in &places {
            assert_eq!(translate(&tables, *iova), model.get(iova).copied().unwrap_or(0));
        }
    }
    assert!(is_sound(&bytes_of(tables.raw)));
    tables.unmap(0, 0..LOCATION.iova_end());
    assert_eq!(tables.raw.state.uses.iter().filter(|table| table.space != 0).count(), 1);
}

#[test]
fn an_entry_that_leads_to_the_device_table_or_out_of_preserved_memory_is_refused() {
    let mut tables = new_tables();
    tables.map(0, 0, PAGE | READ | WRITE).unwrap();
    for table in [0, MAX_SPACES, MAX_SPACES + 1] {
        for bit in (0..64).map(|bit| 1 << bit).filter(|bit| bit & FRAME != 0) {
            tables.raw.tables[table][0] ^= bit;
            assert!(!is_sound(&bytes_of(tables.raw)), "table {table}, bit {bit:#x}");
            tables.raw.tables[table][0] ^= bit;
        }
    }
    for addr in (LOCATION.addr..).step_by(PAGE_SIZE as usize).take(size_of::<DeviceTable>() >> 12) {
        tables.raw.tables[MAX_SPACES + 1][0] = addr | READ | WRITE;
        assert!(!is_sound(&bytes_of(tables.raw)), "{addr:#x}");
    }
}

#[test]
fn a_device_whose_files_belong_to_two_programs_is_refused() {
    let mut tables = new_tables();
    tables.block(8);
    let state = &mut tables.raw.state;
    state.files[1] = File { program: 1, device: 1, is_closed: 0 };
    (state.devices[0].function, state.devices[0].owner, state.devices[0].iommu) = (9, 2, 1);
    assert!(is_sound(&bytes_of(tables.raw)));
    tables.raw.state.files[1].program ^= 64;
    assert!(!is_sound(&bytes_of(tables.raw)));
}

#[test]
fn damaged_records_never_panic_the_check() {
    let (mut table, mut random) = (bytes_of(new_tables().raw), Rng::with_seed(2));
    let (sound, start) = (table.clone(), core::mem::offset_of!(DeviceTable, state));
    let mut refused = 0;
    for _ in 0..300 {
        // Most of the state is mappings, so the records before them get a share of their own.
        let first_mapping = core::mem::offset_of!(State, mappings);
        for reach in [first_mapping, first_mapping, size_of::<State>(), size_of::<State>()] {
            let at = start + 4 * random.usize(..reach / 4);
            table[at] = *random.choice(&[1, 2, 9, 255]).unwrap();
        }
        refused += usize::from(!is_sound(&table));
        table[start..].copy_from_slice(&sound[start..]);
    }
    assert!(refused > 0);
}

/// A machine with a device in each of the slots 1 to 3, and an IOMMU whose registers are plain memory.
struct Pc {
    dmar: Vec<u8>,
    registers: *mut u64,
}

// SAFETY: the registers are never freed.
unsafe impl Platform for Pc {
    fn read_config(&self, function: u8, register: u8) -> u32 {
        match (function, register) {
            (8 | 16 | 24, 0) => 0x1234 | u32::from(function / 8) << 16,
            (8 | 16 | 24, _) => 0,
            _ => u32::MAX,
        }
    }

    fn write_config(&self, _: u8, _: u8, _: u32) {}

    fn map(&self, _: u64, _: u64) -> Option<*mut u8> {
        Some(self.registers.cast())
    }

    fn dmar(&self) -> Option<Vec<u8>> {
        Some(self.dmar.clone())
    }

    fn write_back_caches(&self) {}
}

/// The unit has the slots 1 and 2 in its scope, and slot 2 has a reserved region.
fn devices_behind(version: u64, has_all: bool) -> Devices {
    let slot = |number: u8| [1, 8, 0, 0, 0, 0, number, 0];
    let unit =
        [[0, 0, 32, 0, has_all.into(), 0, 0, 0], 0xfed9_0000_u64.to_le_bytes(), slot(1), slot(2)];
    let region = [[1, 0, 32, 0, 0, 0, 0, 0], [0; 8], [0; 8], slot(2)];
    let dmar = [&[0; 48], unit.as_flattened(), region.as_flattened()].concat();
    let registers = std::vec![0; 3072].leak();
    registers[..3].copy_from_slice(&[version << 4, 3 << 9, 1 << 6]);
    let ids = ["1234:1", "1234:2", "1234:3"].map(|id| id.parse().unwrap()).into();
    Devices::new(Box::leak(Box::new(Pc { dmar, registers: registers.as_mut_ptr() })), ids)
}

#[test]
fn only_a_device_that_the_iommu_confines_is_offered() {
    let offered =
        |devices: &Devices| Vec::from_iter(devices.list().unwrap().iter().map(|it| it.function));
    let devices = devices_behind(1, false);
    assert_eq!(offered(&devices), [8]);
    let [reserved, outside] = devices.refusals()[..] else { panic!() };
    assert!(reserved.cause.contains("firmware") && outside.cause.contains("scope"));
    assert_eq!(devices.iommu().unwrap().levels(), 4);
    assert_eq!(offered(&devices_behind(1, true)), [8, 24]);
    assert!(matches!(devices_behind(6, true).list(), Err(NoIommu::Unsuitable(_))));
}
