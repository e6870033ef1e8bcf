//! The buddy allocator against a model that keeps a flag for each page.

use baton_mem::{Block, Buddy, Order, PAGE_SIZE, Span};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Clone, Debug)]
enum Op {
    Alloc(u32),
    Sparse(u64, bool),
    Free(usize),
    TakeSpan(u64, u64),
}

fn op() -> impl Strategy<Value = Op> {
    prop_oneof![
        4 => (0..=11u32).prop_map(Op::Alloc),
        1 => (1..80u64, any::<bool>()).prop_map(|(limit, odd)| Op::Sparse(limit, odd)),
        4 => any::<usize>().prop_map(Op::Free),
        1 => (0..9000u64, 1..700u64).prop_map(|(start, pages)| Op::TakeSpan(start, pages)),
    ]
}

fn pages(start: u64, count: u64) -> Span {
    Span::exact(start * PAGE_SIZE, count * PAGE_SIZE).unwrap()
}

/// Whether each frame is free.
struct Model(Vec<bool>);

impl Model {
    fn all_free(&self, span: Span) -> bool {
        span.frames().all(|frame| self.0.get(frame.number() as usize) == Some(&true))
    }

    fn set(&mut self, span: Span, free: bool) {
        for frame in span.frames() {
            assert_ne!(std::mem::replace(&mut self.0[frame.number() as usize], free), free);
        }
    }

    /// The order of the largest free block that `frame` is in.
    fn free_order(&self, frame: u64) -> Option<u32> {
        (0..=12)
            .take_while(|order| self.all_free(pages(frame >> order << order, 1 << order)))
            .last()
    }

    /// The order of the smallest free block that could serve `order`.
    fn best_fit(&self, order: u32) -> Option<u32> {
        let (mut frame, mut best) = (0, None);
        while frame < self.0.len() as u64 {
            let found = self.free_order(frame);
            best = best.into_iter().chain(found.filter(|found| *found >= order)).min();
            frame += 1 << found.unwrap_or(0);
        }
        best
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn behaves_like_the_model(start in 0..5000u64, count in 1..9000u64, ops in prop::collection::vec(op(), 0..200)) {
        let zone = pages(start, count);
        let mut metadata = vec![u64::MAX; Buddy::metadata_words(zone)];
        let mut buddy = Buddy::new(zone, &mut metadata);
        let mut model = Model(vec![false; (start + count) as usize]);
        buddy.free_span(zone);
        model.set(zone, true);

        let mut held: Vec<Span> = Vec::new();
        for op in ops {
            let mut taken = Vec::new();
            match op {
                Op::Alloc(order) => {
                    let block = buddy.alloc(Order::new(order).unwrap());
                    let source = block.map(|block| model.free_order(block.frame().number()).unwrap());
                    prop_assert_eq!(source, model.best_fit(order).filter(|_| order <= 10));
                    taken.extend(block.map(Block::span));
                }
                Op::Sparse(limit, odd) => {
                    taken.extend(buddy.alloc_sparse(limit, odd).iter().flat_map(|set| set.spans()));
                    let possible = model.0.iter().skip(odd.into()).step_by(2).any(|free| *free);
                    prop_assert_eq!(!taken.is_empty(), possible);
                    prop_assert!(taken.len() as u64 <= limit);
                    prop_assert!(taken.iter().all(|span| span.pages() == 1 && span.start().number() % 2 == u64::from(odd)));
                }
                Op::TakeSpan(offset, count) => {
                    if let Some(span) = pages(start + offset, count).overlap(zone) {
                        prop_assert_eq!(buddy.all_free(span), model.all_free(span));
                        taken.extend(Some(span).filter(|span| model.all_free(*span)).inspect(|span| buddy.take_span(*span)));
                    }
                }
                Op::Free(_) if held.is_empty() => {}
                Op::Free(index) => {
                    let span = held.swap_remove(index % held.len());
                    match Block::first_in(span).filter(|block| block.span() == span) {
                        Some(block) => buddy.free(block),
                        None => buddy.free_span(span),
                    }
                    model.set(span, true);
                }
            }
for span in taken.iter() { model.set(*span, false); }
            held.extend(taken);
            prop_assert_eq!(buddy.check(), Ok(()));
            prop_assert_eq!(buddy.free_pages(), model.0.iter().filter(|free| **free).count() as u64);
            prop_assert!(buddy.free_spans().all(|span| model.all_free(span)));
        }
for span in held { buddy.free_span(span); }
        prop_assert_eq!(buddy.free_spans().collect::<Vec<_>>(), [zone]);
    }
}

#[test]
fn metadata_is_far_below_a_thousandth_of_ram() {
    for gib in [1, 16, 1024] {
        let bytes = 8 * Buddy::metadata_words(pages(256, gib << 18)) as u64;
        assert!(bytes * 20_000 < gib << 30, "{bytes} bytes for {gib} GiB");
    }
}
