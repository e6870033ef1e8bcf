//! A valid handover to be damaged. An input is a list of changes to its metadata.
//!
//! It is first read as `inspect` reads it. If it is valid, a kernel then starts with it.

use std::ops::ControlFlow;

use baton_kho::abi::{KexecMetadata, SEAL_NAME, SEAL_OPEN};
use baton_kho::subtree::{memblock, selftest};
use baton_kho::{Arrival, Audit, Checksum, Claims, Handover, Incoming, Outgoing};
use baton_luo::Luo;
use baton_mem::{Memory, PAGE_SIZE, PageAllocator, PhysMemory, Ram, Span, SpanSet};
use baton_sim::Machine;
use baton_store::format;

use crate::{Flat, assert_harmless};

pub const RAM: u64 = 64 << 20;
const SETUP_DATA: u64 = PAGE_SIZE;
/// A change is a page, a word in it, a rotation, and a value to XOR into the word.
const CHANGE_SIZE: usize = 12;

pub struct Original {
    bytes: Vec<u8>,
    pub machine: Machine,
    /// Where the machine's RAM is mapped.
    offset: usize,
    /// The pages that hold metadata. Content is all zeros, so it is not among them.
    pages: Vec<usize>,
    seal_state: usize,
    index: Vec<usize>,
}

impl Original {
    /// The handover `outgoing`, in which the leaves of a store lie at `index`.
    pub fn new(machine: Machine, outgoing: Outgoing, index: Vec<usize>) -> Self {
        let seal = outgoing.subtrees().iter().find(|subtree| subtree.name == SEAL_NAME);
        let seal_state = seal.map_or(0, |subtree| subtree.addr as usize + 16);
        let offset = outgoing.memory().ptr(0) as usize;
        let handover = machine.shut_down(outgoing);

        let mut bytes = [vec![0; 1 << 20], machine.peek(1 << 20, RAM - (1 << 20))].concat();
        let setup_data = handover.to_setup_data(SETUP_DATA);
        bytes[SETUP_DATA as usize..][..setup_data.len()].copy_from_slice(&setup_data);
        let pages = (0..bytes.len())
            .step_by(4096)
            .filter(|page| bytes[*page..page + 4096] != [0; 4096])
            .collect();
        Self { bytes, offset, machine, pages, seal_state, index }
    }

    pub fn seeds(&self) -> Vec<Vec<u8>> {
        let pages = 0..self.pages.len() as u8;
        pages.map(|page| vec![page % 4, page, page % 8, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0]).collect()
    }

    /// `use_up` is the kernel. It is told whether to restore, and has to free all in the end.
    pub fn run(&mut self, input: &[u8], use_up: fn(Incoming, &Machine, bool)) {
        let Some((flags, changes)) = input.split_first() else { return };
        let saved: Vec<Vec<u8>> =
            self.pages.iter().map(|page| self.bytes[*page..][..4096].to_vec()).collect();
        for [page, low, high, shift, value @ ..] in changes.as_chunks::<CHANGE_SIZE>().0 {
            let at = self.pages[usize::from(*page) % self.pages.len()]
                + usize::from(u16::from_le_bytes([*low, *high]) % 512) * 8;
            let flips = u64::from_le_bytes(*value).rotate_left((*shift).into()).to_le_bytes();
            for (byte, flip) in self.bytes[at..].iter_mut().zip(flips) {
                *byte ^= flip;
            }
        }
        if flags & 1 != 0 {
            self.forge_checksums();
        }
        if let Some(handover) = read_everything(&Flat(&self.bytes), self.machine.ram()) {
            self.boot(handover, &|incoming| use_up(incoming, &self.machine, flags & 2 != 0));
        }
        for (page, bytes) in self.pages.iter().zip(saved) {
            self.bytes[*page..][..4096].copy_from_slice(&bytes);
        }
    }

    /// Takes away what the checksums would catch, so that the checks behind them are reached.
    fn forge_checksums(&mut self) {
        self.bytes[self.seal_state..][..8].copy_from_slice(&SEAL_OPEN.to_le_bytes());
        for leaf in &self.index {
            let (words, _) = self.bytes[*leaf..][..24].as_chunks();
            let [next, used] = [words[1], words[2]].map(u64::from_le_bytes);
            let mut sum = Checksum::default();
            sum.add(next);
            sum.add_bytes(&self.bytes[leaf + 24..][..used.min(PAGE_SIZE - 24) as usize]);
            self.bytes[*leaf..][..8].copy_from_slice(&sum.get().to_le_bytes());
        }
    }

    /// Starts a kernel with the handover, and checks that no page is lost whatever it refuses.
    fn boot(&self, handover: Handover, use_up: &dyn Fn(Incoming)) {
        let (machine, ram, scratch) = (&self.machine, self.machine.ram(), handover.scratch.clone());
        machine.wipe();
        for page in self.pages.iter() {
            machine.poke(*page as u64, &self.bytes[*page..][..4096]);
        }
        // Both are leaked for the kernel's sake, and taken back when it has gone.
        let metadata = Box::into_raw(vec![0; PageAllocator::metadata_words(ram, &scratch)].into());
        // SAFETY: nothing else uses the metadata.
        let mut allocator =
            PageAllocator::new(ram, &scratch, &SpanSet::default(), unsafe { &mut *metadata });
        // What lies below 1 MiB is readable above, but is not this machine's RAM.
        let validated = Arrival::of(&machine.view(), handover)
            .and_then(|arrival| arrival.validate(&machine.view(), ram, &mut allocator));
        // SAFETY: no handle of an earlier kernel is left, this allocator has validated this very
        // RAM, and `use_up` leaves no handle either.
        unsafe {
            let memory =
                Box::into_raw(Box::new(Memory::new(allocator, ram.clone(), scratch, self.offset)));
            if let Ok(validated) = validated {
                use_up(Incoming::new(&*memory, validated));
                assert_eq!(
                    ((*memory).free_pages(), (*memory).check()),
                    (ram.spans().pages(), Ok(()))
                );
            }
            drop((Box::from_raw(memory), Box::<[u64]>::from_raw(metadata)));
        }
    }
}

/// Returns the handover if it is valid as a whole.
fn read_everything(memory: &dyn PhysMemory, ram: &Ram) -> Option<Handover> {
    let arrival = Arrival::read(memory, ram, SETUP_DATA);
    let mut arrival =
        arrival.inspect_err(|refusal| assert_harmless(&refusal.violation.to_string())).ok()??;
    let scratch = arrival.handover().scratch.clone();
    let mut metadata = vec![0; PageAllocator::metadata_words(ram, &scratch)];
    let mut allocator = PageAllocator::new(ram, &scratch, &SpanSet::default(), &mut metadata);
    let mut violations = 0;
    // Going on past a violation, as `inspect` does, reaches all that stopping would.
    let outcome = arrival.survey(memory, ram, &mut allocator, &mut |violation| {
        violations += 1;
        if violations < 100 { ControlFlow::Continue(()) } else { ControlFlow::Break(violation) }
    });
    let census = outcome.continue_value()?;
    if violations == 0 {
        assert_eq!(
            allocator.free_pages_in(Span::ALL) + census.pages() + census.nodes,
            ram.spans().pages()
        );
    }

    let mut audit = Audit::new(memory, &arrival);
    for subtree in arrival.subtrees().iter().filter(|subtree| subtree.fault.is_none()) {
        let blob = memory.bytes(subtree.addr, subtree.size).expect("a sound blob is in RAM");
        let _ = KexecMetadata::parse(blob).map(|metadata| assert_harmless(&metadata.release()));
        let _ =
            format::Header::parse(blob).map(|header| header.claim(memory, &mut audit, drop, drop));
        let _ = selftest::Summary::parse(blob).map(|summary| summary.claim(memory, &mut audit));
        if subtree.name == baton_luo::abi::NAME {
            let _ = Luo::claim(subtree.addr, subtree.size, memory, &mut audit)
                .map_err(|error| assert_harmless(&error.to_string()));
        }
        for region in memblock::parse(blob).unwrap_or_default() {
            let _ = region.span().map(|span| audit.claim_span(span));
        }
    }
    (violations == 0).then(|| arrival.handover().clone())
}
