//! Sealing again, after damage or after a call that fails.

use baton_kho::radix::key;
use baton_kho::{Arrival, Error, Outgoing, SealState, Violation};
use baton_mem::{Block, Order, VmArea};
use baton_sim::{Machine, starve};

fn sealed() -> (Machine, Outgoing) {
    let machine = Machine::new(64 << 20);
    let mut outgoing = Outgoing::new(machine.cold_boot()).unwrap();
    outgoing.publish("victim", b"content").unwrap();
    outgoing.seal().unwrap();
    (machine, outgoing)
}

fn flip(machine: &Machine, addr: u64, bit: u64) {
    machine.poke(addr + bit / 8, &[machine.peek(addr + bit / 8, 1)[0] ^ 1 << (bit % 8)]);
}

fn flip_in_tree(machine: &Machine, outgoing: &Outgoing, block: Block) {
    let child = |node: u64, level: u64| {
        let slot = node + 8 * (key(block) >> (15 + 9 * level) & 511);
        u64::from_le_bytes(machine.peek(slot, 8).try_into().unwrap())
    };
    flip(machine, (0..5).rev().fold(outgoing.tree().root().addr(), child), key(block) & 0x7fff);
}

#[test]
fn damage_to_a_published_blob_is_not_blessed() {
    let (machine, mut outgoing) = sealed();
    flip(&machine, outgoing.subtrees()[1].addr, 9);
    outgoing.publish("later", b"change").unwrap();
    assert_eq!(
        machine.kexec(outgoing).1.blob("victim"),
        Err(Violation::Checksum("its blob").into())
    );
}

#[test]
fn damage_to_the_fdt_is_not_blessed() {
    let (machine, mut outgoing) = sealed();
    let fdt = outgoing.handover().fdt_addr;
    let name = machine.peek(fdt, 4096).windows(6).position(|window| window == b"victim").unwrap();
    flip(&machine, fdt + name as u64, 0);
    outgoing.alloc_preserve(1).unwrap();
    let refusal = machine.warm_boot(machine.shut_down(outgoing)).err().unwrap();
    assert_eq!(refusal.violation, Violation::Checksum("the FDT"));
}

#[test]
fn damage_to_the_seal_is_written_over() {
    let (machine, outgoing) = sealed();
    for byte in 0..1700 {
        flip(&machine, outgoing.subtrees()[0].addr + byte, 0);
    }
    assert_eq!(machine.kexec(outgoing).1.blob("victim"), Ok(&b"content"[..]));
}

#[test]
fn damage_to_the_tree_stops_the_seal() {
    let (machine, mut outgoing) = sealed();
    let (kept, loose) =
        (outgoing.alloc_preserve(1).unwrap(), outgoing.memory().alloc_folio(Order::PAGE).unwrap());
    for block in [kept.get().block(), loose.block()] {
        flip_in_tree(&machine, &outgoing, block);
        outgoing.alloc_preserve(1).unwrap();
        assert_eq!(outgoing.seal(), Err(Violation::Checksum("the radix tree").into()));
        flip_in_tree(&machine, &outgoing, block);
        outgoing.seal().unwrap();
    }
    flip_in_tree(&machine, &outgoing, kept.get().block());
    outgoing.unpreserve_free(kept);
    assert_eq!(outgoing.seal(), Ok(()), "a lost bit does not matter once its block has gone");
}

#[test]
fn a_blob_can_be_rewritten() {
    let (machine, mut outgoing) = sealed();
    let mut published = outgoing.publish("grows", b"a").unwrap();
    assert!(outgoing.rewrite(&mut published, &[0; 4097]).is_err());
    assert_eq!(sealed().1.rewrite(&mut published, b"b"), Err(Error::OtherHandover));
    outgoing.rewrite(&mut published, b"longer").unwrap();
    assert_eq!(machine.kexec(outgoing).1.blob("grows"), Ok(&b"longer"[..]));
}

#[test]
fn a_call_that_fails_leaves_the_handover_sealed() {
    let (machine, mut outgoing) = sealed();
    let memory = outgoing.memory();
    let assert_valid = |outgoing: &Outgoing| {
        let mut arrival = Arrival::of(&machine.view(), outgoing.handover()).unwrap();
        let scratch = arrival.handover().scratch.clone();
        let mut metadata =
            vec![0; baton_mem::PageAllocator::metadata_words(machine.ram(), &scratch)];
        let mut allocator = baton_mem::PageAllocator::new(
            machine.ram(),
            &scratch,
            &Default::default(),
            &mut metadata,
        );
        let outcome = arrival.survey(
            &machine.view(),
            machine.ram(),
            &mut allocator,
            &mut std::ops::ControlFlow::Break,
        );
        assert_eq!((arrival.seal_state(), outcome.break_value()), (SealState::Closed, None));
    };
    for name in ["victim", "bad name"] {
        assert!(outgoing.publish(name, &[1; 5000]).is_err());
        assert_valid(&outgoing);
    }
    let mut area = VmArea::new(memory, machine.address_space(), 4 << 20, Order::HUGE).ok();
    let (_, failures) = starve(memory, || {
        outgoing.preserve_vmalloc(area.take().unwrap()).map_err(|rejected| {
            assert_valid(&outgoing);
            area = Some(rejected.value);
        })
    });
    assert!(failures > 4);
}
