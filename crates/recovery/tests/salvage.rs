//! Taking over from a simulated kernel that stops between two changes, or in the middle of one.

use std::collections::BTreeMap;

use baton_kho::salvage::Original;
use baton_kho::{Arrival, Checksum, Incoming, Outgoing, Violation};
use baton_mem::{Memory, PageAllocator, SpanSet};
use baton_recovery::{Ledger, LedgerState, Salvage, SharedLedger, drop_nameless};
use baton_sim::Machine;
use baton_store::{Journal, Store};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

type Files = BTreeMap<Vec<u8>, Vec<u8>>;

/// A kernel that serves, with the net that it keeps.
struct Kernel {
    machine: Machine,
    outgoing: Outgoing,
    store: Store,
    ledger: *mut Ledger,
    journal: *mut Journal,
}

struct Salvaged {
    incoming: Incoming,
    original: Original,
    store: Store,
    own_blobs: Vec<u64>,
}

fn bytes_of<T>(part: *mut T) -> Vec<u8> {
    // SAFETY: it is plain bytes, and nothing changes it meanwhile.
    unsafe { std::slice::from_raw_parts(part.cast(), size_of::<T>()) }.to_vec()
}

fn files(store: &Store) -> Files {
    store
        .files()
        .map(|file| (file.name().to_vec(), file.chunks().collect::<Vec<_>>().concat()))
        .collect()
}

impl Kernel {
    fn boot() -> Self {
        let machine = Machine::new(48 << 20);
        let memory = machine.cold_boot();
        let (mut outgoing, mut store) = (Outgoing::new(memory).unwrap(), Store::new(memory));
        let ledger = Box::into_raw(Box::new(Ledger::new_zeroed()));
        let journal = Box::into_raw(Box::new(Journal::new_zeroed()));
        // SAFETY: each has this one owner, and is otherwise only copied.
        unsafe {
            store.keep_journal(&mut *journal);
            SharedLedger::new(&mut *ledger).go_live(&mut outgoing, None, None);
        }
        Self { machine, outgoing, store, ledger, journal }
    }

    /// What a kernel makes of this one's RAM, given these bytes for the ledger and the journal.
    fn take_over(
        &self,
        ledger: &[u8],
        journal: &[u8],
    ) -> Result<(&'static Memory, Salvaged), Violation> {
        let (ledger, mut journal) =
            (Ledger::read_from_bytes(ledger).unwrap(), Journal::read_from_bytes(journal).unwrap());
        let (view, ram) = (self.machine.view(), self.machine.ram());
        let LedgerState::Live { handover, sides, .. } = ledger.get().read(ram)? else {
            return Err(Violation::Structure("it was not serving"));
        };
        let scratch = handover.scratch.clone();
        let metadata = vec![0; PageAllocator::metadata_words(ram, &scratch)].leak();
        let mut allocator = PageAllocator::new(ram, &scratch, &SpanSet::default(), metadata);
        let arrival = Arrival::after_crash(handover, sides[0].tree);
        let mut validated =
            arrival.validate(&view, ram, &mut allocator).map_err(|no| no.violation)?;
        let salvage = Salvage::check(
            &view,
            ram,
            &mut allocator,
            &mut validated,
            sides,
            &journal,
            &[baton_store::format::NAME, "LUO"],
        )?;
        let offset = self.outgoing.memory().ptr(0) as usize;
        // SAFETY: the callers make no more use of the old kernel's handles.
        unsafe {
            let memory = Box::leak(Box::new(Memory::new(allocator, ram.clone(), scratch, offset)));
            let (store, original) = salvage.take_store(memory, &mut validated, &mut journal)?;
            let incoming = Incoming::new(memory, validated);
            Ok((&*memory, Salvaged { incoming, original, store, own_blobs: salvage.own_blobs }))
        }
    }

    /// Takes over, and checks the files and that every page is accounted for.
    fn assert_survives(self, journal: &[u8], expected: &Files) {
        let (memory, Salvaged { mut incoming, original, store, own_blobs }) =
            self.take_over(&bytes_of(self.ledger), journal).unwrap();
        drop_nameless(&mut incoming, &original, &own_blobs);
        drop(original);
        incoming.trim();
        assert!(files(&store) == *expected);
        assert_eq!(
            memory.free_pages() + store.blocks().map(|set| set.pages()).sum::<u64>(),
            memory.usage(None).total
        );
        std::mem::forget((self.outgoing, self.store));
    }

    fn change(&mut self, rng: &mut fastrand::Rng) {
        let name = vec![b'a' + rng.u8(..26); rng.usize(250..=251)];
        match rng.u8(..16) {
            0 => self.store.preserve(&mut self.outgoing).unwrap(),
            1 => self.store.unpreserve(&mut self.outgoing),
            2 => drop(self.outgoing.alloc_preserve(rng.u64(1..50_000)).unwrap()),
            7 | 8 => drop(
                self.store
                    .edit(Some(&mut self.outgoing))
                    .rename(&name, &[b'a' + rng.u8(..26); 250]),
            ),
            3..7 => drop(self.store.edit(Some(&mut self.outgoing)).remove(&name)),
            _ => self
                .store
                .edit(Some(&mut self.outgoing))
                .put(&name, &vec![rng.u8(..); rng.usize(..40_000)])
                .unwrap(),
        }
    }
}

#[test]
fn the_files_are_found_whether_or_not_they_were_preserved() {
    for seed in 0..60 {
        let (mut kernel, mut rng) = (Kernel::boot(), fastrand::Rng::with_seed(seed));
        for _ in 0..2 * seed {
            kernel.change(&mut rng);
        }
        let (journal, expected) = (bytes_of(kernel.journal), files(&kernel.store));
        kernel.assert_survives(&journal, &expected);
    }
}

#[test]
fn the_files_are_found_although_the_tree_has_lost_the_page_of_the_fdt() {
    let mut kernel = Kernel::boot();
    kernel.store.put(b"diary", b"the only copy").unwrap();
    let fdt = baton_mem::Frame::at(kernel.outgoing.handover().fdt_addr).unwrap();
    let block = baton_mem::Block::around(fdt, baton_mem::Order::PAGE);
    // SAFETY: the handover is not used again, except as the memory of a kernel that has crashed.
    unsafe { kernel.outgoing.unpreserve_set(block.into()) };
    let (journal, expected) = (bytes_of(kernel.journal), files(&kernel.store));
    kernel.assert_survives(&journal, &expected);
}

#[test]
fn a_write_that_was_committed_and_not_applied_is_completed() {
    let mut kernel = Kernel::boot();
    for n in 0..20 {
        kernel.store.put(&[b'a' + n; 250], b"old").unwrap();
    }
    let before = bytes_of(kernel.journal);
    kernel.store.put(&[b'c'; 250], &[7; 5000]).unwrap();
    let (mut journal, expected) = (bytes_of(kernel.journal), files(&kernel.store));
    // The flag is set, the header is still the old one, and the leaf is torn.
    journal[0] = 1;
    journal[8..48].copy_from_slice(&before[8..48]);
    kernel.machine.poke(u64::from_le_bytes(journal[88..96].try_into().unwrap()), &[0xff; 600]);
    kernel.assert_survives(&journal, &expected);
}

#[test]
fn a_subtree_survives_and_so_does_all_that_may_belong_to_it() {
    let mut kernel = Kernel::boot();
    let mut page = kernel.outgoing.alloc_preserve(1).unwrap();
    page[0] = 9;
    let frame = page.get().frame();
    kernel.outgoing.publish("kept", b"text").unwrap();
    let gone = kernel.outgoing.publish("gone", b"text").unwrap();
    kernel.outgoing.withdraw(gone);
    let (_, Salvaged { mut incoming, original, own_blobs, .. }) =
        kernel.take_over(&bytes_of(kernel.ledger), &bytes_of(kernel.journal)).unwrap();
    drop_nameless(&mut incoming, &original, &own_blobs);
    assert_eq!((incoming.blob("kept"), incoming.subtrees().count()), (Ok(&b"text"[..]), 1));
    assert_eq!(incoming.restore_folio(frame).unwrap()[0], 9);
    std::mem::forget(kernel.outgoing);
}

#[test]
fn damage_to_the_ledger_or_the_journal_is_refused_or_leaves_the_files_whole() {
    let (mut kernel, mut rng) = (Kernel::boot(), fastrand::Rng::with_seed(1));
    for _ in 0..40 {
        kernel.change(&mut rng);
    }
    let (expected, mut refused) = (files(&kernel.store), 0);
    for _ in 0..1500 {
        let (mut ledger, mut journal) = (bytes_of(kernel.ledger), bytes_of(kernel.journal));
        let copy = 8 + usize::from(ledger[0] & 1) * (ledger.len() - 8) / 2;
        let byte = if rng.u8(..8) == 0 {
            &mut journal[rng.usize(8..104)]
        } else {
            &mut ledger[copy + rng.usize(..1300)]
        };
        *byte ^= 1 << rng.u8(..8);
        match kernel.take_over(&ledger, &journal) {
            Ok((_, salvaged)) => {
                assert_eq!(salvaged.store.file_count(), expected.len() as u64);
                std::mem::forget(salvaged);
            }
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 500);
    let journal = bytes_of(kernel.journal);
    kernel.assert_survives(&journal, &expected);
}

#[test]
fn a_rename_that_has_made_the_new_name_is_completed() {
    let mut kernel = Kernel::boot();
    kernel.store.put(b"old", &[7; 5000]).unwrap();
    kernel.store.edit(None).rename(b"old", b"new").unwrap();
    // Between its two commits the leaf has both records, and the journal names the old one.
    let mut journal = bytes_of(kernel.journal);
    let addr = kernel.store.blocks().last().unwrap().hull().addr();
    let new = kernel.machine.peek(addr + 24, 32);
    let records = [&new[..], &new[..24], b"old\0\0\0\0\0"].concat();
    let mut sum = Checksum::default();
    sum.add(0);
    sum.add_bytes(&records);
    kernel.machine.poke(addr, &[[sum.get(), 0, 64].as_bytes(), &records].concat());
    journal[32] = 2;
    let sum = Checksum::of(&journal[8..40]);
    journal[40..48].copy_from_slice(&sum.to_le_bytes());
    journal[104 + 2 * 4096] = 3;

    let (memory, Salvaged { mut store, original, .. }) =
        kernel.take_over(&bytes_of(kernel.ledger), &journal).unwrap();
    store.keep_journal(Box::leak(Box::new(Journal::new_zeroed())));
    drop(original);
    assert!(files(&store) == Files::from([(b"new".into(), vec![7; 5000])]));
    assert!(store.blocks().all(|set| memory.free_pages_in(set.hull()) == 0));
    std::mem::forget((kernel.outgoing, kernel.store));
}
