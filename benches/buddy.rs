//! Baton's buddy allocator beside `buddy_system_allocator`, on the same traces.
#![allow(missing_docs, reason = "criterion's macros make public items")]

use baton_mem::{Block, Buddy, Frame, Order, PAGE_SIZE, Span};
use buddy_system_allocator::FrameAllocator;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};

const PAGES: u64 = 1 << 20;
const SLOTS: usize = 1 << 15;

/// Each step frees the block in a slot, or else puts one of this order there. A trace ends with
/// all slots empty, so it can run again.
type Trace = Vec<(usize, u32)>;

/// Fills the slots, changes random ones, and empties them.
fn churn(order: impl Fn(&mut fastrand::Rng) -> u32) -> Trace {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut slots: Vec<usize> = (0..SLOTS).collect();
    let mut again: Vec<usize> = (0..SLOTS).chain(0..SLOTS).collect();
    rng.shuffle(&mut again);
    slots.extend(again.into_iter().chain(0..SLOTS));
    slots.into_iter().map(|slot| (slot, order(&mut rng))).collect()
}

trait Allocator {
    fn alloc(&mut self, order: u32) -> u64;
    fn free(&mut self, frame: u64, order: u32);
}

impl Allocator for Buddy<'_> {
    fn alloc(&mut self, order: u32) -> u64 {
        Buddy::alloc(self, Order::new(order).unwrap()).unwrap().frame().number()
    }

    fn free(&mut self, frame: u64, order: u32) {
        Buddy::free(
            self,
            Block::around(Frame::at(frame * PAGE_SIZE).unwrap(), Order::new(order).unwrap()),
        );
    }
}

impl Allocator for FrameAllocator<11> {
    fn alloc(&mut self, order: u32) -> u64 {
        FrameAllocator::alloc(self, 1 << order).unwrap() as u64
    }

    fn free(&mut self, frame: u64, order: u32) {
        self.dealloc(frame as usize, 1 << order);
    }
}

/// Leaves a random eighth of the lower half of memory in use, as single pages.
fn fragment(allocator: &mut impl Allocator) {
    let mut rng = fastrand::Rng::with_seed(2);
    let pages: Vec<u64> = (0..PAGES / 2).map(|_| allocator.alloc(0)).collect();
    for page in pages.into_iter().filter(|_| rng.u8(..8) != 0) {
        allocator.free(page, 0);
    }
}

fn play(allocator: &mut impl Allocator, trace: &Trace, slots: &mut [Option<(u64, u32)>]) {
    for &(slot, order) in trace {
        match slots[slot].take() {
            Some((frame, order)) => allocator.free(frame, order),
            None => slots[slot] = Some((allocator.alloc(order), order)),
        }
    }
}

fn compare(criterion: &mut Criterion) {
    // Each order is half as likely as the one below it.
    let mixed = |rng: &mut fastrand::Rng| rng.u32(..).trailing_zeros().min(10);
    for (name, trace, fragmented) in [
        ("single pages", churn(|_| 0), false),
        ("mixed orders", churn(mixed), false),
        ("fragmented", churn(mixed), true),
    ] {
        let span = Span::exact(0, PAGES * PAGE_SIZE).unwrap();
        let mut metadata = vec![0; Buddy::metadata_words(span)];
        let mut ours = Buddy::new(span, &mut metadata);
        ours.free_span(span);
        let mut theirs = FrameAllocator::<11>::new();
        theirs.add_frame(0, PAGES as usize);
        if fragmented {
            fragment(&mut ours);
            fragment(&mut theirs);
        }
        let mut slots = vec![None; SLOTS];
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(trace.len() as u64));
        group.bench_function("baton", |bencher| {
            bencher.iter(|| play(&mut ours, &trace, &mut slots))
        });
        group.bench_function("buddy_system_allocator", |bencher| {
            bencher.iter(|| play(&mut theirs, &trace, &mut slots))
        });
    }
}

criterion_group!(benches, compare);
criterion_main!(benches);
