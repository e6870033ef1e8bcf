//! The store against a model, across simulated kexecs that poison all other memory.

use std::collections::BTreeMap;

use baton_kho::{Outgoing, Violation};
use baton_mem::{AllocError, Memory, Mover, Span};
use baton_sim::{Machine, starve};
use baton_store::{Error, Journal, Pattern, Placement, Store, format};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use zerocopy::{FromBytes, FromZeros};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn contents(store: &Store) -> Model {
    let files: Vec<_> = store
        .files()
        .map(|file| (file.name().to_vec(), file.chunks().collect::<Vec<_>>().concat()))
        .collect();
    assert!(files.is_sorted() && files.len() as u64 == store.file_count());
    files.into_iter().collect()
}

fn fill(store: &mut Store, name: &[u8], size: usize, scatter: bool) -> Result<(), Error> {
    store.write(name, size as u64, Placement { scatter, node: None }, |_, chunks| {
        let mut pattern = Pattern::new(size as u64);
        for chunk in chunks {
            pattern.fill(chunk);
        }
        Ok(())
    })
}

fn pattern(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    Pattern::new(size as u64).fill(&mut bytes);
    bytes
}

/// Hands the store over, and checks that no block has moved and no page is lost.
fn hop(machine: &Machine, memory: &'static Memory, mut store: Store) -> (&'static Memory, Store) {
    let mut outgoing = Outgoing::new(memory).unwrap();
    store.preserve(&mut outgoing).unwrap();
    assert_eq!(store.put(b"late", b""), Err(Error::Preserved));
    let blocks: Vec<_> = store.blocks().collect();
    let (memory, mut incoming) = machine.kexec(outgoing);
    let store = Store::restore(&mut incoming).unwrap();
    incoming.trim();
    assert!(store.blocks().eq(blocks.iter().copied()));
    assert_eq!(
        memory.free_pages() + blocks.iter().map(|set| set.pages()).sum::<u64>(),
        memory.usage(None).total
    );
    (memory, store)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn behaves_like_a_map(ops in prop::collection::vec((0..24u8, 0..60usize, 0..60usize, 0..900_000usize), 0..250)) {
        let machine = Machine::new(96 << 20);
        let mut memory = machine.cold_boot();
        let (mut store, mut model) = (Store::new(memory), Model::new());
        for (op, name, other, size) in ops {
            let [name, other] = [name, other].map(|n| format!("{n}{}", "x".repeat(n * n % 254)).into_bytes());
            match op {
                0 => (memory, store) = hop(&machine, memory, store),
                1 => store.evacuate(memory.scratch().regions()[size % 3]).unwrap(),
                2..8 => prop_assert_eq!(store.remove(&name).is_ok(), model.remove(&name).is_some()),
                8..11 => {
                    prop_assert_eq!(store.copy(&other, &name).is_ok(), model.contains_key(&other));
                    model.extend(model.get(&other).cloned().map(|content| (name, content)));
                }
                _ => {
                    let size = size >> (op % 4 * 6);
                    fill(&mut store, &name, size, op % 3 == 0).unwrap();
                    model.insert(name, pattern(size));
                }
            }
        }
        prop_assert!(contents(&store) == model);
        drop(store);
        prop_assert_eq!(memory.free_pages(), memory.usage(None).total);
    }
}

#[test]
fn holds_100_000_files() {
    let machine = Machine::new(512 << 20);
    let memory = machine.cold_boot();
    let mut store = Store::new(memory);
    for n in 0..100_000 {
        store.put(format!("f{n}").as_bytes(), format!("{n}").as_bytes()).unwrap();
    }
    let (_, store) = hop(&machine, memory, store);
    assert_eq!(store.files().filter(|file| file.chunks().eq([&file.name()[1..]])).count(), 100_000);
    assert!(store.index_pages() < 1600, "the pages of the index are at least half full");
}

#[test]
fn a_file_can_take_all_free_memory_but_its_index() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let (mut store, all) = (Store::new(memory), memory.free_pages() as usize * 4096);
    assert_eq!(fill(&mut store, b"all", all, false), Err(Error::Alloc(AllocError::OutOfMemory)));
    fill(&mut store, b"all", all - 4096, false).unwrap();
    assert_eq!(
        (memory.free_pages(), store.put(b"all", b"new")),
        (0, Err(Error::Alloc(AllocError::OutOfMemory)))
    );
    assert!(contents(&store)[&b"all"[..]] == pattern(all - 4096));
}

#[test]
fn scattered_pages_stay_apart_when_they_leave_scratch() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let mut store = Store::new(memory);
    for name in [b"even", b"odd!"] {
        fill(&mut store, name, 18 << 20, true).unwrap();
    }
    assert!(memory.usage(None).scratch_free < 2);
    let (_, store) = hop(&machine, memory, store);
    for file in store.files() {
        let mut frames: Vec<u64> = file
            .folios()
            .flat_map(|set| set.spans())
            .flat_map(Span::frames)
            .map(|frame| frame.number())
            .collect();
        frames.sort();
        assert!(frames.windows(2).all(|pair| pair[1] - pair[0] > 1));
    }
}

#[test]
fn a_refused_write_changes_nothing() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let mut store = Store::new(memory);
    store.put(b"kept", b"old").unwrap();
    let before = (contents(&store), memory.free_pages());
    assert_eq!(store.put(b"", b""), Err(Error::BadName(0)));
    assert_eq!(store.put(&[b'x'; 256], b""), Err(Error::BadName(256)));
    assert_eq!(
        store.write(b"kept", u64::MAX, Placement::default(), |_, _| Ok(())),
        Err(Error::Alloc(AllocError::OutOfMemory))
    );
    assert_eq!(
        fill(&mut store, b"kept", 40 << 20, true),
        Err(Error::Alloc(AllocError::OutOfMemory))
    );
    assert_eq!(
        store.write(b"kept", 1 << 20, Placement::default(), |_, _| Err(Error::NotFound)),
        Err(Error::NotFound)
    );
    assert_eq!((contents(&store), memory.free_pages()), before);
}

#[test]
fn preserving_fails_cleanly_at_each_allocation() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let (mut store, mut outgoing) = (Store::new(memory), Outgoing::new(memory).unwrap());
    for n in 0..20 {
        fill(&mut store, &[b'a' + n; 250], 3000 * usize::from(n), n % 5 == 0).unwrap();
    }
    let (model, census) = (contents(&store), outgoing.tree().census());

    let mut hoard: Vec<_> =
        std::iter::from_fn(|| memory.alloc_folio(baton_mem::Order::PAGE).ok()).collect();
    let others = |store: &Store, hoard: usize| {
        memory.usage(None).total
            - memory.free_pages()
            - hoard as u64
            - store.blocks().map(|set| set.pages()).sum::<u64>()
    };
    let (before, mut failures) = (others(&store, hoard.len()), 0);
    while store.preserve(&mut outgoing).is_err() {
        assert!(contents(&store) == model && outgoing.tree().census() == census);
        assert_eq!(others(&store, hoard.len()), before, "a page has leaked");
        hoard.pop().expect("it fails even with all memory free");
        failures += 1;
    }
    assert!(failures > 150);
    let (memory, mut incoming) = machine.kexec(outgoing);
    let (store, failures) = starve(memory, || Store::restore(&mut incoming));
    assert!(failures == 0 && contents(&store) == model, "restoring needs no page");
}

#[test]
fn a_flipped_bit_in_the_index_refuses_the_store_and_keeps_its_pages() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let (mut store, mut outgoing) = (Store::new(memory), Outgoing::new(memory).unwrap());
    for n in 0..20 {
        fill(&mut store, &[b'a' + n; 250], 5000, false).unwrap();
    }
    let model = contents(&store);
    store.preserve(&mut outgoing).unwrap();
    let last_leaf = store.blocks().last().unwrap().hull().addr();
    let header = outgoing.subtrees().last().unwrap().addr;
    let (_, mut incoming) = machine.kexec(outgoing);
    let unclaimed = incoming.unclaimed();

    let used = u64::from_le_bytes(machine.peek(last_leaf + 16, 8).try_into().unwrap());
    for addr in (header..header + 40).chain(last_leaf..last_leaf + 24 + used) {
        let byte = machine.peek(addr, 1)[0];
        machine.poke(addr, &[byte ^ 1 << (addr % 8)]);
        assert!(
            matches!(Store::restore(&mut incoming), Err(baton_kho::Error::Malformed(_))),
            "{addr:#x}"
        );
        assert_eq!(incoming.unclaimed(), unclaimed);
        machine.poke(addr, &[byte]);
    }
    machine.poke(header + 8, &[9]);
    assert_eq!(
        Store::restore(&mut incoming).err(),
        Some(Violation::UnknownVersion("the store", "9".into()).into())
    );
    machine.poke(header + 8, &[format::VERSION as u8]);
    assert!(contents(&Store::restore(&mut incoming).unwrap()) == model);
}

#[test]
fn content_that_is_not_preserved_refuses_the_store() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let (mut store, mut outgoing) = (Store::new(memory), Outgoing::new(memory).unwrap());
    for name in [b"a", b"b", b"c"] {
        store.put(name, name).unwrap();
    }
    store.preserve(&mut outgoing).unwrap();
    let last = store.blocks().nth(2).unwrap();
    // SAFETY: the store preserved this set, and is not used again.
    unsafe { outgoing.unpreserve_set(last) };
    let (_, mut incoming) = machine.kexec(outgoing);
    let unclaimed = incoming.unclaimed();
    let expected = Violation::NotPreserved("the content of a file", last.hull().addr());
    assert_eq!(
        (Store::restore(&mut incoming).err(), incoming.unclaimed()),
        (Some(expected.into()), unclaimed)
    );
}

#[test]
fn a_preserved_store_changes_together_with_its_handover() {
    let machine = Machine::new(96 << 20);
    let memory = machine.cold_boot();
    let (mut store, mut outgoing) = (Store::new(memory), Outgoing::new(memory).unwrap());
    let (mut model, mut rng) = (Model::new(), fastrand::Rng::with_seed(1));
    store.preserve(&mut outgoing).unwrap();
    for round in 0..3000 {
        let name = vec![b'a' + rng.u8(..26); rng.usize(200..if round < 50 { 201 } else { 208 })];
        let mut editor = store.edit(Some(&mut outgoing));
        if rng.u32(..3000) < round {
            assert_eq!(editor.remove(&name).is_ok(), model.remove(&name).is_some());
        } else {
            let content = pattern(rng.usize(..100_000));
            editor.put(&name, &content).unwrap();
            model.insert(name, content);
        }
        let metadata = 2 + u64::from(!model.is_empty());
        assert_eq!(
            outgoing.tree().census().pages(),
            metadata + store.blocks().map(|set| set.pages()).sum::<u64>()
        );
        assert!(store.index_pages() <= 1 + store.blocks().count() as u64 / 8, "leaves are joined");
    }
    assert!(contents(&Store::restore(&mut machine.kexec(outgoing).1).unwrap()) == model);
}

#[test]
fn a_write_to_a_preserved_store_fails_cleanly_at_each_allocation() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let (mut store, mut outgoing) = (Store::new(memory), Outgoing::new(memory).unwrap());
    store.preserve(&mut outgoing).unwrap();
    outgoing.seal().unwrap();
    let (_, failures) = starve(memory, || {
        let outcome = store.edit(Some(&mut outgoing)).put(b"file", &pattern(30_000));
        outcome.inspect_err(|_| assert!(outgoing.is_sealed() && store.file_count() == 0))
    });
    assert!(failures > 10);
    assert!(
        contents(&Store::restore(&mut machine.kexec(outgoing).1).unwrap())[&b"file"[..]]
            == pattern(30_000)
    );
}

#[test]
fn a_store_is_part_of_one_handover_only() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let mut store = Store::new(memory);
    store.put(b"a", b"text").unwrap();
    let mut foreign = Outgoing::new(Machine::new(64 << 20).cold_boot()).unwrap();
    assert_eq!(store.preserve(&mut foreign), Err(baton_kho::Error::OtherMemory));
    let [mut first, mut second] = [(); 2].map(|()| Outgoing::new(memory).unwrap());
    store.preserve(&mut first).unwrap();
    assert_eq!(store.preserve(&mut second), Err(baton_kho::Error::OtherHandover));
    assert_eq!(store.edit(Some(&mut second)).remove(b"a"), Err(Error::Preserved));
}

#[test]
fn damage_to_the_index_gets_no_new_checksum() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let (mut store, mut outgoing) = (Store::new(memory), Outgoing::new(memory).unwrap());
    store.put(b"b", b"text").unwrap();
    machine.poke(store.blocks().last().unwrap().hull().addr() + 48, b"c");
    assert_eq!([store.put(b"a", b""), store.remove(b"c")], [Err(Error::Damaged); 2]);
    assert_eq!(
        store.preserve(&mut outgoing),
        Err(Violation::Checksum("a page of the index").into())
    );
}

#[test]
fn moving_out_of_scratch_takes_no_more_than_the_store_has_said() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let mut store = Store::new(memory);
    for n in 0..200 {
        fill(&mut store, &[n; 255], 9000 * usize::from(n % 9), false).unwrap();
    }
    // Only single pages are left, so each needs a record of its own.
    let mut hoard: Vec<_> =
        std::iter::from_fn(|| memory.alloc_folio(baton_mem::Order::PAGE).ok()).collect();
    hoard.sort_by_key(baton_mem::Folio::frame);
    let (model, wanted) = (contents(&store), store.pages_to_evacuate());
    hoard
        .extract_if(..128 * 64, |page| page.frame().number() % 2 == 0)
        .take(wanted as usize)
        .for_each(drop);
    store.evacuate(Span::ALL).unwrap();
    assert!(contents(&store) == model && store.pages_to_evacuate() == 0);
}

#[test]
fn a_damaged_link_between_leaves_is_not_followed_out_of_ram_or_for_ever() {
    let machine = Machine::new(64 << 20);
    let mut store = Store::new(machine.cold_boot());
    for n in 0..20 {
        store.put(&[b'a' + n; 250], b"text").unwrap();
    }
    let [first, last] = [20, 21].map(|n| store.blocks().nth(n).unwrap().hull().addr());
    for next in [1 << 46, first + 1, first] {
        machine.poke(last + 8, &next.to_le_bytes());
        assert!(
            store.files().take(99).count() >= 20
                && store.pages_to_evacuate() >= 22
                && !store.is_intact()
        );
        assert!(store.evacuate(Span::ALL).is_err());
    }
    machine.poke(last + 8, &[0; 8]);
}

#[test]
fn a_seek_table_reads_at_any_offset_until_the_store_changes() {
    let machine = Machine::new(64 << 20);
    let mut store = Store::new(machine.cold_boot());
    let expected = pattern(5_000_001);
    fill(&mut store, b"sparse", expected.len(), true).unwrap();
    let table = store.seek_table(b"sparse").unwrap();
    assert_eq!(table.size(), expected.len() as u64);
    for offset in (0..expected.len()).step_by(65_537) {
        let mut part = vec![0; (expected.len() - offset).min(70_000)];
        store.read_with_table(&table, offset as u64, &mut part).unwrap();
        assert!(expected[offset..].starts_with(&part), "at {offset}");
    }
    store.put(b"other", b"").unwrap();
    assert_eq!(store.read_with_table(&table, 0, &mut [0]), None);
}

#[test]
fn the_journal_of_a_dropped_store_names_no_freed_page() {
    struct Count(u64);
    impl baton_kho::Claims for Count {
        fn claim(&mut self, set: baton_mem::BlockSet) -> Result<bool, baton_kho::Error> {
            self.0 += set.pages();
            Ok(true)
        }
    }

    let machine = Machine::new(64 << 20);
    let mut store = Store::new(machine.cold_boot());
    let journal = Box::into_raw(Box::new(Journal::new_zeroed()));
    // SAFETY: the store is the journal's only user until it is dropped.
    store.keep_journal(unsafe { &mut *journal });
    store.put(b"file", b"text").unwrap();
    let pages_named = || {
        // SAFETY: the journal is plain bytes, and nothing changes it while it is copied.
        let bytes = unsafe { std::slice::from_raw_parts(journal.cast(), size_of::<Journal>()) };
        let mut count = Count(0);
        Journal::read_from_bytes(bytes).unwrap().claim(&machine.view(), &mut count).unwrap();
        count.0
    };
    assert_eq!(pages_named(), 2);
    drop(store);
    assert_eq!(pages_named(), 0);
}

#[test]
fn vacating_moves_only_what_lies_in_the_span() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let mut store = Store::new(memory);
    store.set_pool(baton_mem::Pool::Unmovable);
    fill(&mut store, b"large", 12 << 20, false).unwrap();
    for n in 0..40 {
        fill(&mut store, &[b'a' + n; 250], 5000, false).unwrap();
    }
    let model = contents(&store);
    let large = store.file(b"large").unwrap().folios().next().unwrap();
    let second_folio = large.blocks().nth(1).unwrap().span();
    let leaves = store.blocks().skip(store.blocks().count() - store.index_pages() as usize);
    let spans: Vec<Span> = leaves.map(|set| set.hull()).chain([second_folio]).collect();

    memory.hold_frees();
    for span in spans {
        let (free, bound) = (memory.free_pages(), store.pages_to_vacate(span));
        store.vacate(span).unwrap();
        assert!((span.pages()..=bound).contains(&(free - memory.free_pages())));
        assert!(store.blocks().flat_map(|set| set.spans()).all(|it| it.overlap(span).is_none()));
    }
    memory.release_frees();
    assert!(contents(&store) == model);
    drop(store);
    assert_eq!(memory.free_pages(), memory.usage(None).total);
}

#[test]
fn a_draft_shows_only_when_it_is_finished_and_not_after_another_change() {
    let machine = Machine::new(32 << 20);
    let mut store = Store::new(machine.cold_boot());
    store.put(b"a", b"old").unwrap();
    for is_overtaken in [true, false] {
        let mut draft = store.edit(None).draft(b"a", 3, Placement::default()).unwrap();
        draft.chunks().next().unwrap().copy_from_slice(b"new");
        assert_eq!(contents(&store)[&b"a"[..]], b"old");
        if is_overtaken {
            store.put(b"b", b"").unwrap();
        }
        assert_eq!(store.edit(None).finish(draft).err(), is_overtaken.then_some(Error::Outdated));
    }
    assert_eq!(contents(&store)[&b"a"[..]], b"new");
}

#[test]
fn a_stamp_rises_with_each_write_and_survives_a_move_and_a_hop() {
    let machine = Machine::new(32 << 20);
    let memory = machine.cold_boot();
    let mut store = Store::new(memory);
    store.stamp_files(Some(|| 7));
    for (stamp, size) in [(7, 5000), (8, 0), (9, 5000)] {
        fill(&mut store, b"a", size, false).unwrap();
        assert_eq!(store.file(b"a").unwrap().stamp(), stamp);
        if size == 0 {
            store.remove(b"a").unwrap();
        }
    }
    let (_, store) = hop(&machine, memory, store);
    assert_eq!(store.file(b"a").unwrap().stamp(), 9);
    assert_eq!(contents(&store)[&b"a"[..]], pattern(5000));
}
