//! Zones, nodes, and scratch as CMA.

use baton_mem::{
    AllocError, Folio, Movable, Mover, Order, PageAllocator, Ram, Scratch, Span, SpanSet, VmArea,
};
use baton_sim::{Machine, starve};

const MIB: u64 = 1 << 20;

struct Owner(Vec<Movable>);

impl Mover for Owner {
    fn evacuate(&mut self, span: Span) -> Result<(), AllocError> {
        self.0
            .iter_mut()
            .filter(|folio| span.contains(folio.block().span()))
            .try_for_each(Movable::evacuate)
    }
}

#[test]
fn scratch_serves_movable_allocations_and_no_others() {
    let machine = Machine::new(64 * MIB);
    let memory = machine.cold_boot();
    assert!(memory.scratch().overlaps(memory.alloc_movable(Order::PAGE).unwrap().block().span()));

    let all: Vec<Folio> = std::iter::from_fn(|| memory.alloc_folio(Order::PAGE).ok()).collect();
    assert!(all.iter().all(|folio| !memory.scratch().overlaps(folio.block().span())));
    assert_eq!(memory.free_pages() * 4096, memory.scratch().bytes());
    assert_eq!(memory.alloc_pages(1, 1, Span::ALL).unwrap_err(), AllocError::OutOfMemory);
}

#[test]
fn a_contiguous_allocation_moves_data_out_of_scratch() {
    let machine = Machine::new(64 * MIB);
    let memory = machine.cold_boot();
    let mut owner = Owner(Vec::new());
    while memory.usage(None).scratch_free > 0 {
        let mut folio = memory.alloc_movable(Order::new(4).unwrap()).unwrap();
        folio.fill(owner.0.len() as u8);
        owner.0.push(folio);
    }
    assert_eq!(
        memory.alloc_scratch(3 * MIB, MIB, Span::ALL, &mut ()).unwrap_err(),
        AllocError::ScratchFull
    );

    let mut pages = memory.alloc_scratch(3 * MIB, MIB, Span::ALL, &mut owner).unwrap();
    pages.fill(0xff);
    assert!(memory.scratch().overlaps(pages.span()) && pages.span().addr().is_multiple_of(MIB));
    assert!(
        owner
            .0
            .iter()
            .enumerate()
            .all(|(index, folio)| folio.iter().all(|byte| *byte == index as u8))
    );
}

#[test]
fn pinning_moves_the_content_or_gives_the_folio_back() {
    let machine = Machine::new(64 * MIB);
    let memory = machine.cold_boot();
    let mut movable = memory.alloc_movable(Order::PAGE).unwrap();
    movable.fill(7);
    let mut movable = Some(movable);
    let (folio, failures) =
        starve(memory, || movable.take().unwrap().pin().map_err(|back| movable = Some(back)));
    assert_eq!(failures, 1);
    assert!(
        !memory.scratch().overlaps(folio.block().span()) && folio.iter().all(|byte| *byte == 7)
    );
}

#[test]
fn allocation_prefers_its_node_and_then_falls_back() {
    let machine = Machine::with_nodes(&[33 * MIB, 0, 47 * MIB]);
    let memory = machine.cold_boot();
    let node_of = |folio: &Folio| memory.ram().node_of(folio.block().span());
    assert_eq!(memory.ram().nodes(), [0, 1, 2]);
    assert!(node_of(&memory.alloc_folio_on(Order::PAGE, Some(1)).unwrap()).is_some());

    let all: Vec<Folio> =
        std::iter::from_fn(|| memory.alloc_folio_on(Order::HUGE, Some(0)).ok()).collect();
    let mut nodes: Vec<_> = all.iter().map(node_of).collect();
    nodes.dedup();
    assert_eq!(nodes, [Some(0), Some(2)], "no block crosses the boundary at 33 MiB");
}

#[test]
fn a_span_across_zones_is_taken_whole_or_not_at_all() {
    let mib = |start: u64, end: u64| Span::exact(start * MIB, (end - start) * MIB).unwrap();
    let ram = Ram::new([mib(1, 32)].into_iter().collect(), &[(mib(0, 8), 0), (mib(8, 32), 1)]);
    let scratch = Scratch::inherit(vec![mib(16, 20)]);
    let mut metadata = vec![0; PageAllocator::metadata_words(&ram, &scratch)];
    let mut allocator = PageAllocator::new(&ram, &scratch, &SpanSet::default(), &mut metadata);

    assert!(allocator.take_span(mib(7, 9)), "it may cross from one node into the next");
    let free = allocator.usage(None).free;
    for refused in [mib(6, 10), mib(15, 17), mib(17, 18), mib(31, 33), mib(0, 2)] {
        assert!(!allocator.take_span(refused), "{refused}");
    }
    assert_eq!(allocator.usage(None).free, free);
    assert!(allocator.take_anywhere(mib(15, 17)) && !allocator.take_anywhere(mib(16, 18)));
    assert_eq!(allocator.check(), Ok(()));
}

#[test]
fn sizes_that_no_block_has_are_refused() {
    let machine = Machine::new(64 * MIB);
    let memory = machine.cold_boot();
    assert_eq!(memory.alloc_folio(Order::new(11).unwrap()).unwrap_err(), AllocError::BadSize);
    assert_eq!(memory.alloc_pages(0, 1, Span::ALL).unwrap_err(), AllocError::BadSize);
    assert_eq!(
        memory.alloc_pages(u64::MAX, u64::MAX, Span::ALL).unwrap_err(),
        AllocError::OutOfMemory
    );
    assert_eq!(
        VmArea::new(memory, machine.address_space(), 0, Order::PAGE).unwrap_err(),
        AllocError::BadSize
    );
}

#[test]
fn a_vmalloc_area_fails_cleanly_at_each_allocation() {
    let machine = Machine::new(64 * MIB);
    let memory = machine.cold_boot();
    let (space, free) = (machine.demanding_address_space(memory), memory.free_pages());
    let (area, failures) = starve(memory, || VmArea::new(memory, space, 5 * 4096, Order::PAGE));
    assert_eq!((area.len(), failures), (5 * 4096, 6));
    drop(area);
    assert_eq!(memory.free_pages(), free);
}

#[test]
fn a_span_set_is_a_set_of_pages() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut set, mut model) = (SpanSet::default(), [false; 64]);
    for _ in 0..2000 {
        let (start, add) = (rng.usize(..56), rng.bool());
        let end = start + rng.usize(..8);
        let span = Span::exact(start as u64 * 4096, (end - start) as u64 * 4096).unwrap();
        if add {
            set.add(span)
        } else {
            set.remove(span)
        }
        model[start..end].fill(add);
        let runs = model.chunk_by(|a, b| a == b).filter(|run| run[0]).count();
        let frames: Vec<_> =
            set.iter().flat_map(Span::frames).map(|frame| frame.number() as usize).collect();
        assert_eq!(frames, (0..64).filter(|frame| model[*frame]).collect::<Vec<_>>());
        assert_eq!(set.iter().count(), runs);
    }
}
