//! A successor that cannot work is refused, and the running kernel still has all that it keeps.
#![cfg(target_arch = "x86_64")]

mod common;

use baton_live::{Error, Options};
use bootloader_api::BootloaderConfig;
use bootloader_api::config::Mapping::FixedAddress;
use common::{MIB, Machine, kernel};

#[test]
fn a_configuration_that_cannot_be_met_is_named() {
    type Configure = fn(&mut BootloaderConfig);
    let cases: [(Configure, &str); 11] = [
        (|it| it.mappings.physical_memory = None, "does not set mappings.physical_memory"),
        (|it| it.mappings.aslr = true, "sets mappings.aslr"),
        (|it| it.kernel_stack_size = 0, "kernel_stack_size"),
        (|it| it.kernel_stack_size = 1 << 30, "KiB of scratch"),
        (|it| it.mappings.physical_memory = Some(FixedAddress(0x1000)), "not aligned"),
        (|it| it.mappings.physical_memory = Some(FixedAddress(0x7fff_c000_0000)), "address space"),
        (|it| it.mappings.boot_info = FixedAddress(4), "not a multiple of 8"),
        (|it| it.mappings.page_table_recursive = Some(FixedAddress(0)), "something else lies"),
        (|it| it.mappings.dynamic_range_end = Some(1 << 40), "no room left"),
        (
            |it| {
                it.mappings.kernel_base = FixedAddress(0x10000);
                it.mappings.kernel_stack = FixedAddress(0x12000);
            },
            "guard page",
        ),
        (
            |it| {
                it.mappings.kernel_base = FixedAddress(0x10000);
                it.mappings.boot_info = FixedAddress(0x12000);
            },
            "BootInfo cannot be mapped at 0x12000: something else lies there",
        ),
    ];
    let mut machine = Machine::new();
    let mut live = machine.start();
    live.keep("count", || 3u8).unwrap();
    for (configure, cause) in cases {
        let error = live.load(&kernel(configure)).err().expect(cause).to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(machine.hop(live).keep("count", || 0u8), Ok(&mut 3));
}

#[test]
fn each_cut_is_refused_and_no_damage_panics() {
    let (mut machine, file) = (Machine::new(), kernel(|it| it.kernel_stack_size = 4096));
    let mut live = Options::default().scratch(4 * MIB).start(&mut machine.info).unwrap();
    live.keep("count", || 3u8).unwrap();
    for len in 0..file.len() {
        assert!(matches!(live.load(&file[..len]), Err(Error::BadFile(_))), "{len}");
    }
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut file = file.clone();
        for _ in 0..random.usize(1..4) {
            let (at, len) = (random.usize(..file.len() - 8), random.choice([1, 1, 8]).unwrap());
            file[at..][..len].fill(random.choice([0, 0xff, 0x80, random.clone().u8(..)]).unwrap());
        }
        let _ = live.load(&file);
    }
    assert_eq!(machine.hop(live).keep("count", || 0u8), Ok(&mut 3));
}

#[test]
fn with_nearly_all_memory_kept_a_successor_starts_and_says_that_it_has_no_scratch() {
    let mut machine = Machine::new();
    let mut live = Options::default().spare(128 << 10).start(&mut machine.info).unwrap();
    let usable = machine.usable().into_iter().filter(|region| region.start >= MIB);
    let frames = usable.flat_map(|region| (region.start..region.end).step_by(4096));
    live.keep_frames("all", frames).unwrap();
    // The memory that the bootloader used is free after the hop, and holds the successor's metadata
    // area.
    let mut live = machine.hop(live);
    assert!(live.frames("all").unwrap().len() > 13_000);
    assert!(matches!(live.load(&kernel(|_| {})), Err(Error::ScratchTooSmall { size: 0, .. })));
}

/// The bootloader's default stack has 80 KiB. Most kernels are built without optimisation, as this
/// test is, and so use much of it.
#[test]
fn a_hop_takes_less_than_half_of_the_default_stack() {
    let hops = std::thread::Builder::new().stack_size(40 << 10).spawn(|| {
        let mut machine = Machine::new();
        let mut live = machine.start();
        live.keep_frames("frames", [2 * MIB]).unwrap();
        machine.hop(live).hops()
    });
    assert_eq!(hops.unwrap().join().unwrap(), 1);
}
