//! Preserving and restoring, across a simulated kexec that poisons all other memory.

use baton_kho::subtree::selftest;
use baton_kho::{Error, Outgoing};
use baton_mem::{AllocError, Frame, Memory, Order, PAGE_SIZE, Pages, Span, VmArea};
use baton_sim::Machine;

const MIB: u64 = 1 << 20;

fn boot(machine: &Machine) -> (&'static Memory, Outgoing) {
    let memory = machine.cold_boot();
    (memory, Outgoing::new(memory).unwrap())
}

fn pages_at(memory: &'static Memory, addr: u64, count: u64) -> Pages {
    memory.alloc_pages(count * PAGE_SIZE, 1, Span::exact(addr, count * PAGE_SIZE).unwrap()).unwrap()
}

/// Writes its own number into each of at most 2048 pages, spread over `bytes`.
fn stamp(bytes: &mut [u8]) {
    let step = bytes.len().div_ceil(2048).next_multiple_of(4096);
    for at in (0..bytes.len()).step_by(step) {
        bytes[at..at + 8].copy_from_slice(&(at + 1).to_le_bytes());
    }
}

fn is_stamped(bytes: &[u8]) -> bool {
    let step = bytes.len().div_ceil(2048).next_multiple_of(4096);
    (0..bytes.len()).step_by(step).all(|at| bytes[at..at + 8] == (at + 1).to_le_bytes())
}

fn orders(outgoing: &Outgoing) -> Vec<(u32, u64)> {
    outgoing.tree().census().orders().map(|(order, count)| (order.get(), count)).collect()
}

/// Hands `count` pages at `addr` over, frees them one by one, and returns how they were recorded.
fn hand_over_range(machine: &Machine, addr: u64, count: u64) -> Vec<(u32, u64)> {
    let memory = machine.cold_boot();
    let mut pages = pages_at(memory, addr, count);
    let (span, mut outgoing) = (pages.span(), Outgoing::new(memory).unwrap());
    stamp(&mut pages);
    outgoing.preserve(pages).unwrap();
    let mut recorded = orders(&outgoing);
    recorded[0].1 -= 2;
    recorded.retain(|(_, count)| *count > 0);

    let (memory, mut incoming) = machine.kexec(outgoing);
    let pages = incoming.restore_pages(span).unwrap();
    assert!(is_stamped(&pages));
    incoming.trim();
    for (freed, page) in (0..count).zip(pages.into_singles()) {
        assert!(freed % 1000 > 0 || memory.free_pages_in(span) == freed);
        drop(page);
    }
    assert_eq!(
        (memory.free_pages(), memory.check()),
        (machine.ram().spans().pages(), Ok(())),
        "no page is lost"
    );
    recorded
}

#[test]
fn folios_of_every_order_come_back_with_their_order() {
    let machine = Machine::new(64 * MIB);
    let (memory, mut outgoing) = boot(&machine);
    let blocks = Vec::from_iter(Order::MAX_ALLOC.downwards().map(|order| {
        let mut folio = outgoing.preserve(memory.alloc_folio(order).unwrap()).unwrap();
        stamp(&mut folio);
        folio.get().block()
    }));
    let (_, mut incoming) = machine.kexec(outgoing);
    for block in blocks {
        let folio = incoming.restore_folio(block.frame()).unwrap();
        assert!(folio.block() == block && is_stamped(&folio));
    }
}

#[test]
fn a_range_of_2_gib_is_one_block_of_order_19() {
    assert_eq!(hand_over_range(&Machine::new(7 << 30), 4 << 30, 1 << 19), [(19, 1)]);
}

#[test]
fn a_range_across_an_unaligned_node_boundary_comes_back_whole() {
    // Below the boundary at 67 MiB lie 2 and 1 MiB; above it 1 and 4 MiB.
    let machine = Machine::with_nodes(&[67 * MIB, 61 * MIB]);
    assert_eq!(hand_over_range(&machine, 64 * MIB, 2048), [(8, 2), (9, 1), (10, 1)]);
}

#[test]
fn ranges_at_odd_addresses_are_freed_page_by_page() {
    let odd = 8 * MIB + PAGE_SIZE;
    assert_eq!(hand_over_range(&Machine::new(64 * MIB), odd, 1), [(0, 1)]);
    assert_eq!(hand_over_range(&Machine::new(64 * MIB), odd, 3), [(0, 1), (1, 1)]);
    let expected: Vec<_> = (0..10).map(|order| (order, 1 + u64::from(order == 1))).collect();
    assert_eq!(hand_over_range(&Machine::new(64 * MIB), odd, 1025), expected);
}

#[test]
fn a_range_is_restored_by_the_orders_that_were_recorded() {
    let machine = Machine::new(64 * MIB);
    let (memory, mut outgoing) = boot(&machine);
    let pages = pages_at(memory, 8 * MIB, 8);
    let span = pages.span();
    for page in pages.into_singles() {
        outgoing.preserve(page).unwrap();
    }
    assert_eq!(machine.kexec(outgoing).1.restore_pages(span).unwrap().span(), span);
}

#[test]
fn vmalloc_areas_around_the_size_of_a_chunk() {
    for (blocks, order, chunks) in [
        (1, 0, 1),
        (510, 0, 1),
        (511, 0, 2),
        (512, 0, 2),
        (1022, 0, 3),
        (1, 9, 1),
        (511, 9, 2),
        (512, 9, 2),
    ] {
        let (machine, order) = (Machine::new(2 << 30), Order::new(order).unwrap());
        let (memory, mut outgoing) = boot(&machine);
        let mut area =
            VmArea::new(memory, machine.address_space(), blocks * order.bytes(), order).unwrap();
        stamp(&mut area);
        let (listed, before) = (area.blocks().to_vec(), outgoing.tree().census().pages());
        let descriptor = outgoing.preserve_vmalloc(area).unwrap().descriptor();
        assert_eq!(outgoing.tree().census().pages() - before, blocks * order.pages() + chunks);

        let (memory, mut incoming) = machine.kexec(outgoing);
        let area = incoming.restore_vmalloc(descriptor, machine.address_space()).unwrap();
        assert!(area.blocks() == listed && is_stamped(&area), "{blocks} blocks of order {order}");
        assert!(incoming.restore_vmalloc(descriptor, machine.address_space()).is_err());
        drop(area);
        incoming.trim();
        assert_eq!(memory.free_pages(), machine.ram().spans().pages());
    }
}

#[test]
fn unpreserving_leaves_no_bit_set_and_no_page_lost() {
    let machine = Machine::new(128 * MIB);
    let (memory, mut outgoing) = boot(&machine);
    let before = (orders(&outgoing), memory.free_pages());

    let area = outgoing
        .preserve_vmalloc(
            VmArea::new(memory, machine.address_space(), 6 * MIB, Order::HUGE).unwrap(),
        )
        .unwrap();
    let pages = outgoing.preserve(pages_at(memory, 33 * MIB + PAGE_SIZE, 77)).unwrap();
    let block = outgoing.alloc_preserve(5 * PAGE_SIZE).unwrap();
    drop((outgoing.unpreserve_vmalloc(area), outgoing.unpreserve(pages)));
    outgoing.unpreserve_free(block);
    outgoing.trim();
    assert_eq!((orders(&outgoing), memory.free_pages()), before);
}

#[test]
fn alloc_preserve_zeroes_and_rounds_up() {
    let machine = Machine::new(64 * MIB);
    let (memory, mut outgoing) = boot(&machine);
    memory.alloc_folio(Order::new(3).unwrap()).unwrap().fill(1);
    let block = outgoing.alloc_preserve(4 * PAGE_SIZE + 1).unwrap();
    assert_eq!(*block, [0; 8 * 4096]);
    for size in [0, 4 * MIB + 1, u64::MAX] {
        assert_eq!(outgoing.alloc_preserve(size).unwrap_err(), Error::Alloc(AllocError::BadSize));
    }
    let (memory, mut incoming) = machine.kexec(outgoing);
    incoming.restore_free(block.get().frame()).unwrap();
    assert_eq!(memory.free_pages_in(block.get().block().span()), 8);
}

#[test]
fn misuse_in_the_successor_is_an_error_and_changes_nothing() {
    let machine = Machine::new(64 * MIB);
    let (memory, mut outgoing) = boot(&machine);
    let span = outgoing.preserve(pages_at(memory, 8 * MIB, 6)).unwrap().get().span();
    let (_, mut incoming) = machine.kexec(outgoing);
    let frame = |page: u64| Frame::at(8 * MIB + page * PAGE_SIZE).unwrap();
    let before = incoming.unclaimed();

    assert_eq!(incoming.restore_folio(frame(6)).unwrap_err(), Error::NotPreserved(frame(6)));
    assert_eq!(incoming.restore_folio(frame(1)).unwrap_err(), Error::PartOfBlock(frame(1)));
    assert_eq!(
        incoming.restore_pages(span.split_at(5).0).unwrap_err(),
        Error::PartOfBlock(frame(4))
    );
    assert_eq!(
        incoming.restore_pages(Span::new(frame(0), 7).unwrap()).unwrap_err(),
        Error::NotPreserved(frame(6))
    );
    assert_eq!(incoming.blob("nothing").unwrap_err(), Error::NoSubtree("nothing".into()));
    assert_eq!(incoming.unclaimed(), before);

    let _pages = incoming.restore_pages(span).unwrap();
    assert_eq!(incoming.restore_pages(span).unwrap_err(), Error::NotPreserved(frame(0)));
    assert_eq!(incoming.restore_free(frame(0)).unwrap_err(), Error::NotPreserved(frame(0)));
}

#[test]
fn misuse_in_the_predecessor_is_an_error_and_changes_nothing() {
    let machine = Machine::new(64 * MIB);
    let (memory, mut outgoing) = boot(&machine);
    let (range, rest) = pages_at(memory, 8 * MIB, 16).into_raw().split_at(6);
    let mut preserve = |span: Span| {
        // SAFETY: the test never frees these pages.
        (unsafe { outgoing.preserve_range(span) }, outgoing.tree().census())
    };
    let (result, census) = preserve(range);
    result.unwrap();
    let scratch = memory.alloc_movable(Order::PAGE).unwrap().block().span();
    let free = Span::exact(20 * MIB, PAGE_SIZE).unwrap();
    assert_eq!(preserve(scratch), (Err(Error::InScratch(scratch)), census.clone()));
    assert_eq!(preserve(free), (Err(Error::NotAllocated(free)), census.clone()));
    // The same again, a page inside a block, and a block around it all.
    for overlapping in
        [range, range.split_at(1).1.split_at(1).0, Span::new(range.start(), 16).unwrap()]
    {
        assert!(
            matches!(preserve(overlapping), (Err(Error::Overlap(_)), after) if after == census)
        );
    }

    let first_block = range.split_at(4).0;
    assert_eq!(outgoing.unpreserve_range(first_block), Err(Error::PartOfRange(first_block)));
    let in_scratch =
        memory.alloc_set(1, baton_mem::Layout::Dense, baton_mem::Pool::Movable, None).unwrap();
    assert!(matches!(outgoing.preserve(in_scratch).unwrap_err().error, Error::InScratch(_)));

    outgoing.add_subtree("taken", range.addr(), range.bytes()).unwrap();
    let fdt = outgoing.fdt().to_string();
    assert_eq!(
        outgoing.add_subtree("taken", range.addr(), 1),
        Err(Error::DuplicateName("taken".into()))
    );
    for (addr, size) in [(rest.addr(), 1), (range.addr(), range.bytes() + 1), (u64::MAX, 2)] {
        assert_eq!(
            outgoing.add_subtree("loose", addr, size),
            Err(Error::BlobNotPreserved("loose".into()))
        );
    }
    for name in ["", "a b", "a/b", "9lives", "é", "a\0", "a@b@c", &"x".repeat(32)] {
        assert_eq!(outgoing.add_subtree(name, range.addr(), 1), Err(Error::BadName(name.into())));
    }
    assert_eq!(outgoing.remove_subtree("baton-seal"), Err(Error::NoSubtree("baton-seal".into())));
    assert_eq!((outgoing.fdt().to_string(), outgoing.tree().census()), (fdt, census));

    outgoing.unpreserve_range(range).unwrap();
    assert_eq!(outgoing.seal(), Err(Error::BlobNotPreserved("taken".into())));
}

#[test]
fn a_full_root_fdt_stays_as_it_was_and_arrives_whole() {
    for (name_len, capacity) in [(3, 74), (31, 48)] {
        let machine = Machine::new(64 * MIB);
        let (memory, mut outgoing) = boot(&machine);
        let name = |n: u8| format!("s{n:0width$}", width = name_len - 1);
        for n in 0..capacity {
            outgoing.publish(&name(n), &[n]).unwrap();
        }
        let state = |outgoing: &Outgoing| {
            (
                machine.peek(outgoing.handover().fdt_addr, 4096),
                outgoing.tree().census(),
                memory.free_pages(),
            )
        };
        let before = state(&outgoing);
        assert_eq!(outgoing.publish(&name(capacity), &[0]).unwrap_err(), Error::FdtFull);
        assert_eq!(state(&outgoing), before);

        let (_, incoming) = machine.kexec(outgoing);
        assert!((0..capacity).all(|n| incoming.blob(&name(n)) == Ok(&[n])));
    }
}

#[test]
fn blobs_that_share_a_page_outlive_each_other() {
    let machine = Machine::new(64 * MIB);
    let (_, mut outgoing) = boot(&machine);
    let mut page = outgoing.alloc_preserve(1).unwrap();
    page[..2].copy_from_slice(b"ab");
    outgoing.add_subtree("first", page.get().frame().addr(), 1).unwrap();
    outgoing.add_subtree("second", page.get().frame().addr() + 1, 1).unwrap();
    let (_, mut incoming) = machine.kexec(outgoing);
    incoming.finish_subtree("first");
    assert_eq!((incoming.blob("first").ok(), incoming.blob("second")), (None, Ok(&b"b"[..])));
}

#[test]
fn a_relay_carries_what_is_unclaimed_and_only_that() {
    let machine = Machine::new(64 * MIB);
    let (_, mut outgoing) = boot(&machine);
    selftest::Saved::new(&mut outgoing, machine.address_space(), 9 * MIB, &mut stamp).unwrap();
    outgoing.publish("claimed", b"gone").unwrap();
    let (mut memory, mut incoming) = machine.kexec(outgoing);
    incoming.finish_subtree("claimed");
    let unclaimed = incoming.unclaimed().blocks;
    for _ in 0..3 {
        let mut outgoing = Outgoing::new(memory).unwrap();
        let relayed = outgoing.relay(incoming).unwrap();
        let again = outgoing.unrelay(relayed);
        assert_eq!((outgoing.subtrees().len(), orders(&outgoing)), (1, vec![(0, 2)]));
        outgoing.relay(again).unwrap();
        (memory, incoming) = machine.kexec(outgoing);
        assert_eq!(incoming.unclaimed().blocks, unclaimed);
        assert_eq!(
            incoming.subtrees().map(|subtree| &subtree.name[..]).collect::<Vec<_>>(),
            [selftest::NAME]
        );
    }
    selftest::check(&mut incoming, machine.address_space()).unwrap();
    assert_eq!((incoming.discard(), memory.free_pages()), (0, machine.ram().spans().pages()));
}

#[test]
fn discarding_frees_all_that_came_in() {
    let machine = Machine::new(64 * MIB);
    let (_, mut outgoing) = boot(&machine);
    outgoing.publish("unwanted", &[1; 5000]).unwrap();
    let (memory, mut incoming) = machine.kexec(outgoing);
    assert_eq!((incoming.discard(), memory.free_pages()), (2, machine.ram().spans().pages()));
}
