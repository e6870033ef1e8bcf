//! The radix tree per page, and the successor's rebuild of its allocator on very large machines.
#![allow(missing_docs, reason = "criterion's macros make public items")]

use std::hint::black_box;
use std::ops::ControlFlow;

use baton_kho::radix::RadixTree;
use baton_kho::{Arrival, Outgoing};
use baton_mem::{Block, Frame, Layout, Order, PAGE_SIZE, PageAllocator, Pool, SpanSet};
use baton_sim::Machine;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};

const PAGES: u64 = 1 << 18;

fn tree(criterion: &mut Criterion) {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let build = || {
        let mut tree = RadixTree::new(memory).unwrap();
        for n in 0..PAGES {
            tree.add(Block::around(Frame::at(2 * n * PAGE_SIZE).unwrap(), Order::PAGE)).unwrap();
        }
        tree
    };
    let mut group = criterion.benchmark_group("tree");
    group.throughput(Throughput::Elements(PAGES));
    group.bench_function("insert", |bencher| bencher.iter(build));
    let tree = build();
    let visit = |block: Block| ControlFlow::<()>::Continue(_ = black_box(block));
    group.bench_function("walk", |bencher| bencher.iter(|| tree.walk(visit)));
}

/// A hundredth of RAM is preserved in scattered pages, and a quarter in large folios.
fn rebuild(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("rebuild");
    group.sample_size(20);
    for tib in [1, 10] {
        let machine = Machine::new(tib << 40);
        let memory = machine.cold_boot();
        let mut outgoing = Outgoing::new(memory).unwrap();
        for (share, layout) in [(100, Layout::EvenPages), (4, Layout::Dense)] {
            let mut left = memory.usage(None).total / share;
            while left > 0 {
                let folios = memory.alloc_set(left, layout, Pool::Unmovable, None).unwrap();
                left -= outgoing.preserve(folios).unwrap().get().set().pages();
            }
        }
        let handover = machine.shut_down(outgoing);
        let (view, ram) = (machine.view(), machine.ram());
        let mut metadata = vec![0; PageAllocator::metadata_words(ram, &handover.scratch)];
        group.bench_function(format!("{tib} TiB"), |bencher| {
            bencher.iter(|| {
                let mut allocator =
                    PageAllocator::new(ram, &handover.scratch, &SpanSet::default(), &mut metadata);
                Arrival::of(&view, handover.clone())
                    .unwrap()
                    .validate(&view, ram, &mut allocator)
                    .unwrap()
            });
        });
    }
}

criterion_group!(benches, tree, rebuild);
criterion_main!(benches);
