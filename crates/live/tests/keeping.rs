//! What is kept comes back whole, and what cannot be kept or read is an error.
#![cfg(target_arch = "x86_64")]

mod common;

use baton_kho::{Arrival, SealState};
use baton_live::{Error, Options, versioned};
use baton_mem::{DirectMap, PageAllocator, Ram, Span, SpanSet};
use bootloader_api::info::MemoryRegionKind;
use common::{MIB, Machine, RAM, kernel};

fn usable_bytes(machine: &Machine) -> u64 {
    machine.usable().iter().map(|region| region.end - region.start).sum()
}

fn setup_data(machine: &Machine) -> u64 {
    let marker = MemoryRegionKind::UnknownBios(u32::from_be_bytes(*b"KHOI"));
    machine.info.memory_regions.iter().find(|region| region.kind == marker).unwrap().start
}

#[test]
fn what_nobody_asks_for_is_passed_on_until_it_is_forgotten() {
    let mut machine = Machine::new();
    let mut live = machine.start();
    *live.keep("count", || 1u64).unwrap() += 1;
    live.keep_buffer("buffer", 5 << 20).unwrap().fill(7);
    live.keep("nothing", || ()).unwrap();
    for _ in 0..3 {
        live = machine.hop(live);
    }
    assert_eq!(Vec::from_iter(live.names()), ["count", "buffer", "nothing"]);
    assert_eq!((*live.keep("count", || 0u64).unwrap(), live.hops()), (2, 3));
    assert!(live.keep_buffer("buffer", 5 << 20).unwrap().iter().all(|byte| *byte == 7));

    let before = usable_bytes(&machine);
    assert!(live.forget("buffer") && !live.forget("buffer"));
    live.forget_the_rest();
    let live = machine.hop(live);
    assert_eq!(Vec::from_iter(live.names()), ["count"]);
    assert_eq!(usable_bytes(&machine), before + 5 * MIB + 4096);
}

#[test]
fn a_value_that_has_changed_is_an_error_and_can_be_migrated() {
    let mut machine = Machine::new();
    let mut live = machine.start();
    live.keep(versioned("state", 1), || 5u32).unwrap();
    assert_eq!(live.keep(versioned("state", 1), || 0u32), Err(Error::AskedTwice("state")));
    let mut live = machine.hop(live);

    let changed = Error::Changed { name: "state", version: 1, size: 4 };
    assert_eq!(live.keep(versioned("state", 1), || 0u64), Err(changed));
    assert_eq!(live.keep(versioned("state", 2), || 0u32), Err(changed));
    assert_eq!(live.frames(versioned("state", 1)), Err(Error::OtherKind("state")));
    let old = live.keep(versioned("state", 1), || 0u32).unwrap();
    assert!(matches!(live.replace_buffer("state", 1 << 30), Err(Error::SpareFull { .. })));
    assert_eq!(Vec::from_iter(live.names()), ["state"]);
    live.replace(versioned("state", 2), u64::from(*old)).unwrap();
    assert_eq!(machine.hop(live).keep(versioned("state", 2), || 0u64), Ok(&mut 5));
}

#[test]
fn frames_stay_out_of_the_map_and_a_bad_list_changes_nothing() {
    let mut machine = Machine::new();
    let mut live = machine.start();
    let frames: Vec<u64> = (0..900).rev().map(|index| 2 * MIB + index * 8192).collect();
    live.keep_frames("frames", frames[..10].iter().copied()).unwrap();
    live.keep_frames("frames", frames.iter().copied()).unwrap();
    for addr in &frames {
        machine.bytes(*addr, 4096).fill((addr >> 13) as u8);
    }
    let mut live = machine.hop(live);

    let free = frames[0] + 4096;
    let value = live.keep_buffer("value", 1).unwrap().as_ptr() as u64 - machine.offset;
    for bad in [free, free + 8, 0x5000, RAM, value, !0xfff] {
        let outcome = live.keep_frames("frames", [free, bad]);
        assert!(matches!(outcome, Err(Error::BadFrame { addr, .. }) if addr == bad), "{bad:#x}");
    }
    assert!(live.keep_frames("other", [frames[3]]).is_err());
    let mut live = machine.hop(live);
    assert_eq!(live.frames("frames").unwrap(), frames);
    for addr in &frames {
        assert!(machine.bytes(*addr, 4096).iter().all(|byte| *byte == (addr >> 13) as u8));
    }
    live.keep_frames("frames", [free, frames[5]]).unwrap();
    assert_eq!(machine.hop(live).frames("frames").unwrap(), [free, frames[5]]);
}

#[test]
fn each_limit_is_an_error() {
    let mut machine = Machine::new();
    for bytes in [RAM, u64::MAX] {
        let outcome = Options::default().spare(bytes).start(&mut machine.info);
        assert_eq!(outcome.err(), Some(Error::OutOfMemory { what: "the spare", bytes }));
    }
    let mut live = Options::default().spare(MIB).start(&mut machine.info).unwrap();
    assert_eq!(baton_live::start(&mut machine.info).err(), Some(Error::StartedTwice));
    for len in [MIB as usize + 1, usize::MAX] {
        assert!(matches!(live.keep_buffer("big", len), Err(Error::SpareFull { left: MIB, .. })));
    }
    for name in ["", "a\0b", "a name that has just over 32 bytes"] {
        assert_eq!(live.keep(name, || 0u8), Err(Error::BadName(name)));
    }
    for number in 0..63 {
        live.keep(&*number.to_string().leak(), || 0u8).unwrap();
    }
    assert_eq!(live.keep("more", || 0u8), Err(Error::TooManyNames("more")));
    machine.info.physical_memory_offset = None.into();
    assert_eq!(baton_live::start(&mut machine.info).err(), Some(Error::NoPhysicalMemory));
}

#[test]
fn a_stated_size_never_keeps_a_successor_from_its_data() {
    let (mut machine, options) = (Machine::new(), Options::default().spare(40 * MIB));
    let mut live = options.start(&mut machine.info).unwrap();
    live.keep_buffer("buffer", 40 << 20).unwrap()[9] = 1;
    for _ in 0..3 {
        machine.enter(live.load(&kernel(|_| {})).unwrap());
        live = options.start(&mut machine.info).unwrap();
        assert_eq!(live.keep_buffer("buffer", 40 << 20).unwrap()[9], 1);
    }
}

#[test]
fn baton_kho_accepts_the_handover() {
    let mut machine = Machine::new();
    let mut live = machine.start();
    live.keep_buffer("buffer", 10 * 4096).unwrap();
    machine.enter(live.load(&kernel(|_| {})).unwrap());

    let spans: SpanSet = Span::exact(MIB, RAM - MIB).into_iter().collect();
    // SAFETY: it is the machine's RAM, and nothing writes to that.
    let memory = unsafe { DirectMap::new(machine.offset as usize, &spans) };
    let ram = Ram::uniform(spans.clone());
    let arrival = Arrival::read(&memory, &ram, setup_data(&machine)).unwrap().unwrap();
    assert_eq!(arrival.seal_state(), SealState::Closed);
    let scratch = arrival.handover().scratch.clone();
    let mut metadata = vec![0; PageAllocator::metadata_words(&ram, &scratch)];
    let mut allocator = PageAllocator::new(&ram, &scratch, &SpanSet::default(), &mut metadata);
    assert!(arrival.validate(&memory, &ram, &mut allocator).is_ok());
    // In use are the buffer's ten pages, one each for the FDT, the seal and the catalog, and six
    // nodes of the tree.
    assert_eq!(allocator.usage(None).total - allocator.usage(None).free, 10 + 3 + 6);
}

#[test]
fn damage_is_never_misread_and_the_kernel_can_start_again() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut machine = Machine::new();
    let (mut live, mut refusals) = (machine.start(), 0);
    for _ in 0..60 {
        live.forget("frames");
        live.forget("count");
        live.keep("count", || 9u64).unwrap();
        live.keep_frames("frames", [2 * MIB]).unwrap();
        let list = live.frames("frames").unwrap().as_ptr() as u64 - machine.offset;
        machine.enter(live.load(&kernel(|_| {})).unwrap());
        let start = setup_data(&machine);
        let fdt = u64::from_le_bytes(machine.bytes(start + 16, 8).try_into().unwrap());
        let places = [(start, 48), (fdt, 260), (fdt - 4096, 48), (fdt - 8192, 192), (list, 8)];
        let (addr, len) = random.choice(places).unwrap();
        machine.bytes(addr + random.u64(..len), 1)[0] ^= 1 << random.u8(..8);

        live = match baton_live::start(&mut machine.info) {
            Ok(mut live) => {
                assert_eq!(live.keep("count", || 0u64), Ok(&mut 9));
                assert_eq!(live.frames("frames").unwrap(), [2 * MIB]);
                live
            }
            Err(error) => {
                assert!(matches!(error, Error::DamagedHandover(_)));
                refusals += 1;
                let live = machine.start();
                assert_eq!((live.names().count(), live.hops()), (0, 0));
                machine.hop(live)
            }
        };
    }
    assert!(refusals > 40);
}
