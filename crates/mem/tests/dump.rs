//! Reading an allocator from a copy of its metadata.

use baton_mem::{Order, PageAllocator, Pool, Ram, Scratch, Span, SpanSet};

#[test]
fn a_copy_of_the_metadata_gives_the_free_pages_and_any_other_words_give_nothing() {
    let ram = Ram::uniform(SpanSet::from_iter(Span::exact(17 << 20, 100 << 20)));
    let scratch = Scratch::inherit(Vec::from_iter(Span::exact(64 << 20, 8 << 20)));
    let mut metadata = vec![0; PageAllocator::metadata_words(&ram, &scratch)];
    let mut allocator = PageAllocator::new(&ram, &scratch, &SpanSet::default(), &mut metadata);
    let (mut expected, mut rng) = (ram.spans().clone(), fastrand::Rng::with_seed(1));
    for _ in 0..300 {
        let pool = if rng.bool() { Pool::Movable } else { Pool::Unmovable };
        expected
            .remove(allocator.alloc(Order::new(rng.u32(..8)).unwrap(), pool, None).unwrap().span());
    }
    drop(allocator);

    let found = PageAllocator::free_spans_in(&ram, &scratch, &metadata).unwrap();
    assert_eq!(SpanSet::from_iter(found), expected);
    assert_eq!(PageAllocator::free_spans_in(&ram, &scratch, &metadata[1..]), None);
    metadata[0] ^= 1;
    assert_eq!(PageAllocator::free_spans_in(&ram, &scratch, &metadata), None);
}
