//! The handover target: files, self-test data with a vmalloc chain, and a reserved region.

use std::cell::RefCell;

use baton_kho::abi::KexecMetadata;
use baton_kho::subtree::{memblock, metadata, selftest};
use baton_kho::{Incoming, Outgoing};
use baton_mem::PAGE_SIZE;
use baton_sim::Machine;
use baton_store::Store;
use zerocopy::IntoBytes;

use crate::original::{Original, RAM};

thread_local! {
    static ORIGINAL: RefCell<(Original, Fdts)> = RefCell::new(make().expect("the machine has room"));
}

type Fdts = Vec<Vec<u8>>;

fn make() -> Result<(Original, Fdts), Box<dyn std::error::Error>> {
    let machine = Machine::new(RAM);
    let memory = machine.cold_boot();
    let (mut outgoing, mut store) = (Outgoing::new(memory)?, Store::new(memory));
    for n in 0..24 {
        store.put(&[b'a' + n; 200], &vec![0; 3000 * usize::from(n)])?;
    }
    store.preserve(&mut outgoing)?;
    std::mem::forget(selftest::Saved::new(
        &mut outgoing,
        machine.address_space(),
        1 << 16,
        &mut |_| {},
    )?);
    let start = outgoing.alloc_preserve(2 * PAGE_SIZE)?.get().frame().addr();
    outgoing.publish(
        memblock::NAME,
        &memblock::render(&[memblock::Region { name: "log".into(), start, size: 8192 }])?,
    )?;
    outgoing.publish(metadata::NAME, KexecMetadata::new("fuzz", 0).as_bytes())?;
    let blob = |name: &str| {
        outgoing
            .subtrees()
            .iter()
            .find(|subtree| subtree.name == name)
            .map_or(0, |subtree| subtree.addr)
    };
    let fdts = [blob(memblock::NAME), blob(selftest::NAME), outgoing.handover().fdt_addr]
        .map(|addr| machine.peek(addr, 768));
    let leaves = store.blocks().skip(store.blocks().count() - store.index_pages() as usize);
    let index = leaves.map(|leaf| leaf.hull().addr() as usize).collect();
    Ok((Original::new(machine, outgoing, index), fdts.into()))
}

/// Restores what it can if it is to, relays the rest, and then frees everything.
fn use_up(mut incoming: Incoming, machine: &Machine, restores: bool) {
    let memory = incoming.memory();
    if restores {
        if let Ok(store) = Store::restore(&mut incoming) {
            let read = store.files().flat_map(|file| file.chunks()).map(|chunk| chunk.len() as u64);
            assert_eq!(read.sum::<u64>(), store.files().map(|file| file.size()).sum());
        }
        let _ = selftest::check(&mut incoming, machine.address_space());
        let regions =
            incoming.blob(memblock::NAME).ok().and_then(|blob| memblock::parse(blob).ok());
        for span in regions.iter().flatten().filter_map(|region| region.span().ok()) {
            let _ = incoming.restore_pages(span);
        }
    }
    let mut outgoing = Outgoing::new(memory).ok();
    let mut incoming = match &mut outgoing {
        Some(outgoing) => match outgoing.relay(incoming) {
            Ok(relayed) => {
                assert_eq!((outgoing.seal(), outgoing.check()), (Ok(()), Ok(())));
                outgoing.unrelay(relayed)
            }
            Err(rejected) => rejected.value,
        },
        None => incoming,
    };
    incoming.discard();
}

pub fn devicetrees() -> Vec<Vec<u8>> {
    ORIGINAL.with_borrow(|(_, fdts)| fdts.clone())
}

pub fn seeds() -> Vec<Vec<u8>> {
    ORIGINAL.with_borrow(|(original, _)| original.seeds())
}

pub fn run(input: &[u8]) {
    ORIGINAL.with_borrow_mut(|(original, _)| original.run(input, use_up));
}
