//! Checking images, and placing them.

use baton_boot::loader::{LoadError, Loaded, Request, Room};
use baton_boot::paging::{Access, MapError, Mode, PageTables};
use baton_boot::{BootParams, E820Entry, Image, ImageError, Manifest};
use baton_kho::{Handover, Outgoing};
use baton_mem::{Memory, Order, Span};
use baton_sim::{Machine, starve};
use zerocopy::FromBytes;

const INITRD: &[u8] = &[7; 5000];

fn baton(init_size: u32) -> Vec<u8> {
    let mut payload: Vec<u8> = (0..20_000).map(|n| (n % 251) as u8).collect();
    Manifest::new("baton-test", &[4], &[1, 3]).write_to_payload(&mut payload);
    baton_boot::pack(&[], &payload, init_size).unwrap()
}

/// An image that has no manifest, with some bytes changed.
fn foreign(changes: &[(usize, &[u8])]) -> Vec<u8> {
    let mut file = baton(1 << 20);
    for (at, bytes) in [(0x7c0, &b"7.3.4 "[..]), (0x980, &[0; 8])].iter().chain(changes) {
        file[*at..at + bytes.len()].copy_from_slice(bytes);
    }
    file
}

fn parse(file: &[u8]) -> Result<Image, ImageError> {
    Image::parse(&file)
}

fn load(
    memory: &'static Memory,
    file: &[u8],
    adjust: impl FnOnce(Request<'_>) -> Request<'_>,
) -> Result<Loaded, LoadError> {
    let handover =
        Handover { fdt_addr: 0x123000, fdt_size: 4096, scratch: memory.scratch().clone() };
    let mut firmware = BootParams::default();
    firmware.set_e820(&[E820Entry {
        addr: 0.into(),
        size: (5 << 30).into(),
        kind: E820Entry::RAM.into(),
    }]);
    let image = &parse(file).unwrap();
    let request = Request {
        image,
        initrd_size: 5000,
        cmdline: "quiet",
        firmware: &firmware,
        handover: Some(&handover),
        paging: Mode::default(),
        may_stage: true,
    };
    Room::reserve(memory, adjust(request), &mut ())?.try_fill(&file, &INITRD)
}

#[test]
fn an_image_states_what_it_reads() {
    let image = parse(&baton(1 << 20)).unwrap();
    let manifest = image.manifest().unwrap();
    assert_eq!(
        [3, 4, 5, 99].map(|version| manifest.reads_handover(version)),
        [false, true, false, false]
    );
    assert_eq!([1, 2, 3].map(|version| manifest.reads_store(version)), [true, false, true]);
    assert_eq!(image.release(), "baton-test");
}

#[test]
fn every_flipped_byte_and_every_cut_of_a_baton_image_is_refused() {
    let mut file = baton(1 << 20);
    for at in 0..file.len() {
        file[at] ^= 1 << (at % 8);
        assert!(parse(&file).is_err(), "byte {at}");
        file[at] ^= 1 << (at % 8);
        assert!(
            matches!(
                (parse(&file[..at]), at),
                (Err(ImageError::NotAKernel), ..0x206) | (Err(ImageError::Truncated { .. }), _)
            ),
            "{at} bytes"
        );
    }
}

#[test]
fn foreign_images_are_judged_by_their_header() {
    assert!(!parse(&foreign(&[])).unwrap().is_linux());
    assert_eq!(parse(&foreign(&[(0x24c, &[1])])).unwrap().release(), "Linux 7.3.4");
    for (at, byte, expected) in [
        (0x1fe, 0, ImageError::NotAKernel),
        (0x206, 0x0b, ImageError::OldProtocol(0x20b)),
        (0x236, 0, ImageError::Not64Bit),
        (0x230, 1, ImageError::Damaged("its alignment is not a power of two")),
    ] {
        assert_eq!(parse(&foreign(&[(at, &[byte])])).unwrap_err(), expected);
    }
}

#[test]
fn all_that_a_successor_gets_lies_in_scratch() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let (file, free) = (baton(1 << 20), memory.free_pages());
    let loaded = load(memory, &file, |request| request).unwrap();
    let usage = memory.usage(None);
    assert!(!loaded.is_staged() && free - usage.free == usage.scratch - usage.scratch_free);

    let params = BootParams::read_from_bytes(&machine.peek(loaded.boot_params(), 4096)).unwrap();
    assert_eq!(machine.peek(loaded.entry() - 0x200, 20_000), file[0x800..]);
    assert_eq!(machine.peek(params.initrd().0, params.initrd().1), INITRD);
    assert_eq!(machine.peek(params.cmdline_addr(), 6), b"quiet\0");
    assert_eq!((params.header.type_of_loader, params.e820().len()), (0xff, 1));
    let found = Handover::find(&machine.view(), machine.ram(), params.header.setup_data.get())
        .unwrap()
        .unwrap();
    assert_eq!((found.fdt_addr, &found.scratch), (0x123000, memory.scratch()));
    drop(loaded);
    assert_eq!(memory.free_pages(), free);
}

#[test]
fn staging_fails_cleanly_at_each_allocation() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let file = baton(1 << 20);
    let _running =
        memory.alloc_scratch(memory.scratch().bytes() - (1 << 20), 1, Span::ALL, &mut ()).unwrap();
    assert!(load(memory, &file, |request| Request { may_stage: false, ..request }).is_err());
    let (loaded, failures) = starve(memory, || load(memory, &file, |request| request));
    // The payload, the initrd, the parameters, the trampoline, the bridge, the page tables, and
    // the list of copies.
    assert_eq!((loaded.is_staged(), failures), (true, 5 + 2 + 3 + 1 + 4 + 7 + 1));
}

#[test]
fn what_cannot_start_is_refused() {
    let machine = Machine::new(1 << 30);
    let memory = machine.cold_boot();
    let long = "x".repeat(2048).leak();
    assert_eq!(
        load(memory, &baton(4096), |request| Request { cmdline: long, ..request }).err(),
        Some(LoadError::CmdlineTooLong(2048, 2047))
    );
    let paging = Mode { five_levels: true, giant_pages: false };
    assert_eq!(
        load(memory, &foreign(&[(0x236, &[3])]), |request| Request { paging, ..request }).err(),
        Some(LoadError::FiveLevels)
    );
    // The second is small, but as Linux it needs 16 MiB for its page metadata. It finds those in
    // any GiB that has nothing preserved.
    assert!(load(memory, &foreign(&[(0x24c, &[1])]), |request| request).is_ok());
    let _preserved = memory.alloc_folio(Order::PAGE).unwrap();
    for (file, suggestion) in [
        (baton(13 << 20), "kho_scratch=20M,4M,4M"),
        (foreign(&[(0x24c, &[1])]), "kho_scratch=16M,12M,24M"),
    ] {
        let error = load(memory, &file, |request| request).err().unwrap().to_string();
        assert!(error.contains(suggestion), "{error}");
    }
}

#[test]
fn linux_is_advised_room_for_its_bounce_buffers_wherever_it_unpacks_itself() {
    let machine = Machine::new(5 << 30);
    let linux = foreign(&[(0x24c, &[1]), (0x7c0, b"7.2.0")]);
    let error = load(machine.cold_boot(), &linux, |request| request).err().unwrap().to_string();
    let low = error.split_once("kho_scratch=").unwrap().1.split('M').next().unwrap();
    // In MiB: the initrd, the image and its unpacked self take under 3, and the buffers 64.
    assert!((low.parse::<u64>().unwrap() - 3) / 2 >= 64, "{error}");
}

#[test]
fn tables_never_follow_a_half_that_they_share() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let mut source = || Ok(memory.alloc_folio(Order::PAGE)?.into_raw().frame());
    // SAFETY: each page is fresh from `memory`, and is never freed.
    let mut tables =
        unsafe { PageTables::new(Mode::default(), memory.ptr(0) as usize, &mut source) }.unwrap();
    let mut victim = memory.alloc_zeroed(Order::PAGE).unwrap();
    victim[8] = 3;
    tables.share_upper_half(&[victim.frame().addr() | 3; 512]);

    let (pages, upper) = (Span::exact(0, 8192).unwrap(), 0xffff_8000_0000_0000);
    for virt in [upper, 1 << 47, (1 << 47) - 4096] {
        assert!(tables.map(virt, pages, Access::Boot, &mut source).is_err());
    }
    tables.unmap(upper, 1 << 40, &mut |table| panic!("{table} is not theirs"));
    assert!(!tables.has_writable_code() && victim.iter().sum::<u8>() == 3);
    tables.map(0, pages, Access::Boot, &mut source).unwrap();
    assert!(tables.has_writable_code());
}

#[test]
fn a_table_is_unlinked_before_it_is_freed() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let mut source = || Ok(memory.alloc_folio(Order::PAGE)?.into_raw().frame());
    // SAFETY: the pages are leaked.
    let mut tables =
        unsafe { PageTables::new(Mode::default(), memory.ptr(0) as usize, &mut source) }.unwrap();
    tables.map(0, Span::exact(0, 8192).unwrap(), Access::Boot, &mut source).unwrap();
    tables.unmap(0, 4096, &mut |table| panic!("{table} still maps a page"));

    let mut freed = Vec::new();
    let interrupted = std::panic::AssertUnwindSafe(|| {
        tables.unmap(4096, 4096, &mut |table| {
            freed.push(table.addr());
            panic!("after the table has been freed");
        })
    });
    assert!(std::panic::catch_unwind(interrupted).is_err());
    tables.unmap(4096, 4096, &mut |table| freed.push(table.addr()));
    assert_eq!((freed.len(), std::collections::BTreeSet::from_iter(&freed).len()), (3, 3));
}

#[test]
fn nothing_is_cut_without_a_word() {
    let (machine, file) = (Machine::new(64 << 20), baton(1 << 20));
    let memory = machine.cold_boot();
    let outcome = load(memory, &file, |request| Request { initrd_size: 4096, ..request });
    assert_eq!(outcome.err(), Some(LoadError::InitrdTooLong { size: 5000, reserved: 4096 }));
    let outcome = load(memory, &file, |request| Request { cmdline: "a\0b", ..request });
    assert_eq!(outcome.err(), Some(LoadError::CmdlineHasZero));
    let shorter = Box::leak(Box::new(parse(&foreign(&[])).unwrap()));
    let longer = [foreign(&[]), vec![1; 9]].concat();
    let outcome = load(memory, &longer, |request| Request { image: shorter, ..request });
    assert_eq!(outcome.err(), Some(LoadError::OtherFile));
}

#[test]
fn no_page_of_the_jump_lies_outside_the_firmwares_map() {
    let machine = Machine::new(5 << 30);
    let (memory, no_map) = (machine.cold_boot(), Box::leak(Box::default()));
    let _low = memory.alloc_pages(3 << 30, 4096, Span::BELOW_4G).unwrap();
    let mut held = Vec::new();
    for bytes in [4 << 20, 4096] {
        held.extend(std::iter::from_fn(|| memory.alloc_pages(bytes, 4096, Span::BELOW_4G).ok()));
    }
    let outcome = load(memory, &baton(1 << 20), |request| Request {
        firmware: no_map,
        handover: None,
        ..request
    });
    assert!(matches!(outcome, Err(LoadError::NotInMemoryMap(span)) if span.addr() >= 4 << 30));
}

#[test]
fn a_handover_that_is_dropped_or_swapped_is_an_error() {
    let (machine, file) = (Machine::new(64 << 20), baton(1 << 20));
    let memory = machine.cold_boot();
    let [first, mut second] = [(); 2].map(|()| Outgoing::new(memory).unwrap());
    let handover = &*Box::leak(Box::new(first.handover()));
    let load = || load(memory, &file, |request| Request { handover: Some(handover), ..request });
    let mut loaded = load().unwrap();
    drop(first);
    // SAFETY: both fail before anything that needs ring 0.
    unsafe {
        assert_eq!(loaded.hand_over(&mut second), Err(baton_boot::JumpError::OtherHandover));
        let panic = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| loaded.jump()));
        let text = panic.unwrap_err().downcast::<String>().unwrap();
        assert_eq!(*text, baton_boot::JumpError::HandoverDropped.to_string());
    }
    drop(loaded);
    assert_eq!(load().err(), Some(LoadError::HandoverDropped));
}

#[test]
fn regions_of_another_memory_are_refused() {
    let machines = [(); 2].map(|()| Machine::new(64 << 20));
    let [memory, other] = machines.each_ref().map(Machine::cold_boot);
    let request = Request {
        image: &parse(&baton(1 << 20)).unwrap(),
        initrd_size: 0,
        cmdline: "",
        firmware: &BootParams::default(),
        handover: None,
        paging: Mode::default(),
        may_stage: false,
    };
    let region = |owner: &'static Memory| vec![owner.alloc_pages(4 << 20, 1, Span::ALL).unwrap()];
    assert!(Room::reserve_in(memory, request, region(memory)).is_ok());
    let outcome = Room::reserve_in(memory, request, region(other));
    assert_eq!(outcome.err(), Some(LoadError::OtherMemory));
}

#[test]
fn an_address_is_not_mapped_to_two_places() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let mut source = || Ok(memory.alloc_folio(Order::PAGE)?.into_raw().frame());
    // SAFETY: the pages are leaked.
    let mut tables =
        unsafe { PageTables::new(Mode::default(), memory.ptr(0) as usize, &mut source) }.unwrap();
    let mut map = |virt, addr, len| {
        tables.try_map(virt, Span::exact(addr, len).unwrap(), Access::Boot, &mut source)
    };
    map(0, 0, 0x201000).unwrap();
    for virt in [0x5000, 0x200000] {
        assert_eq!(map(virt, virt, 4096), Ok(()));
        assert_eq!(map(virt, 0x9000, 4096), Err(MapError::Taken(virt)));
    }
    assert_eq!(map(0x300008, 0, 4096), Err(MapError::Misaligned(0x300008)));
}

#[test]
fn a_payload_that_is_packed_again_is_the_same_kernel() {
    use baton_boot::{Reader, Repacked, Source};
    let file = baton(1 << 20);
    let image = parse(&file).unwrap();
    let payload = &file[image.payload_offset() as usize..];
    let repacked = Repacked::new(payload, 1 << 20).unwrap();
    let again = Image::parse(&repacked).unwrap();
    assert_eq!(again.manifest().unwrap().build_id(), image.manifest().unwrap().build_id());
    assert_eq!(again.footprint(), image.footprint());
    let mut code = vec![0; payload.len() - 0x200];
    Reader::new(&repacked, again.payload_offset() + 0x200).read(&mut code);
    assert_eq!(code, payload[0x200..]);
    assert_eq!(repacked.size(), again.payload_offset() + payload.len() as u64);
    assert!(Repacked::new(&payload[..0x100], 1 << 20).is_err());
}
