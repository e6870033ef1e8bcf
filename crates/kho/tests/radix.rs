//! The radix tree against a model, and against the format.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use baton_kho::radix::{RadixTree, key};
use baton_mem::{Block, Frame, Order};
use baton_sim::{Machine, starve};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn block(addr: u64, order: u32) -> Block {
    Block::around(Frame::at(addr).unwrap(), Order::new(order).unwrap())
}

fn blocks_of(tree: &RadixTree) -> Vec<Block> {
    let mut blocks = Vec::new();
    let _: ControlFlow<()> = tree.walk(|block| {
        blocks.push(block);
        ControlFlow::Continue(())
    });
    blocks
}

fn any_block() -> impl Strategy<Value = Block> {
    let frame = prop_oneof![0..200u64, 0..1u64 << 22, 0..1u64 << 40];
    (frame, prop_oneof![0..3u32, 0..=40u32]).prop_map(|(frame, order)| block(frame << 12, order))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn behaves_like_a_sorted_set(ops in prop::collection::vec((0..4u8, any_block()), 0..200)) {
        let machine = Machine::new(64 << 20);
        let memory = machine.cold_boot();
        let free = memory.free_pages();
        let (mut tree, mut model) = (RadixTree::new(memory).unwrap(), BTreeMap::new());
        for (op, block) in ops {
            let block = model.range(key(block)..).next().filter(|_| op == 3).map_or(block, |(_, known)| *known);
            if op < 2 {
                tree.add(block).unwrap();
                model.insert(key(block), block);
            } else {
                prop_assert_eq!(tree.remove(block), model.remove(&key(block)).is_some());
            }
            let covered = model.values().any(|known| known.span().contains(block.frame().span()));
            prop_assert_eq!(tree.containing(block.frame()).is_some(), covered);
        }
        prop_assert_eq!(tree.prune(), model.is_empty());
        prop_assert_eq!(blocks_of(&tree), model.into_values().collect::<Vec<_>>());
        drop(tree);
        prop_assert_eq!(memory.free_pages(), free);
    }
}

#[test]
fn the_bytes_are_where_linux_looks_for_them() {
    let machine = Machine::new(64 << 20);
    let mut tree = RadixTree::new(machine.cold_boot()).unwrap();
    for (addr, order, key) in [
        (0x2c7000, 0, 0x100000000002c7u64),
        (0x254000, 2, 0x4000000000095),
        (0x600000, 9, 0x80000000003),
    ] {
        tree.add(block(addr, order)).unwrap();
        let word = |addr: u64| u64::from_le_bytes(machine.peek(addr, 8).try_into().unwrap());
        let leaf = (1..=5).rev().fold(tree.root().addr(), |table, level| {
            word(table + 8 * (key >> (15 + 9 * (level - 1)) & 511))
        });
        assert_eq!(machine.peek(leaf + (key & 0x7fff) / 8, 1), [1 << (key % 8)]);
    }
}

#[test]
fn removing_leaves_the_nodes_and_a_walk_can_stop() {
    let machine = Machine::new(64 << 20);
    let mut tree = RadixTree::new(machine.cold_boot()).unwrap();
    for page in 1..=3 {
        tree.add(block(page << 12, 0)).unwrap();
    }
    let mut seen = 0;
    let second = tree.walk(|block| {
        seen += 1;
        if seen == 2 { ControlFlow::Break(block.frame().addr()) } else { ControlFlow::Continue(()) }
    });
    assert_eq!((second, seen), (ControlFlow::Break(0x2000), 2));
    assert!((1..=3).all(|page| tree.remove(block(page << 12, 0))));
    assert_eq!((tree.census().nodes, tree.census().pages()), (6, 0));
}

#[test]
fn an_add_that_lacks_memory_leaves_the_tree_as_it_was() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let mut tree = RadixTree::new(memory).unwrap();
    let root = tree.root().addr();
    let ((), failures) = starve(memory, || {
        tree.add(block(0x1000, 0)).inspect_err(|_| assert_eq!(machine.peek(root, 4096), [0; 4096]))
    });
    assert_eq!(failures, 5);
}
