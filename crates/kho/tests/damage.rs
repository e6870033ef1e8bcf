//! Handovers that break the format. Each is refused with its cause.

use baton_kho::abi::{SEAL_OPEN, VmallocDescriptor};
use baton_kho::radix::key;
use baton_kho::{Arrival, DeviceTree, Error, Handover, Outgoing, Violation};
use baton_mem::{Block, Frame, Order, PageAllocator, SpanSet, VmArea};
use baton_sim::Machine;

/// A sealed handover that is about to be damaged.
struct Case {
    machine: Machine,
    handover: Handover,
    root: u64,
    seal: u64,
    blob: u64,
    folio: Block,
    area: VmallocDescriptor,
}

const FREE: u64 = 20 << 20;
const PAST_RAM: u64 = 64 << 20;

impl Case {
    fn sealed() -> Self {
        let machine = Machine::new(PAST_RAM);
        let memory = machine.cold_boot();
        let mut outgoing = Outgoing::new(memory).unwrap();
        outgoing.publish("victim", b"content").unwrap();
        outgoing.publish("bystander", b"whole").unwrap();
        let folio = outgoing.alloc_preserve(4 << 12).unwrap().get().block();
        let area = VmArea::new(memory, machine.address_space(), 3 << 12, Order::PAGE).unwrap();
        let area = outgoing.preserve_vmalloc(area).unwrap().descriptor();
        let (root, seal, blob) = (
            outgoing.tree().root().addr(),
            outgoing.subtrees()[0].addr,
            outgoing.subtrees()[1].addr,
        );
        Self { handover: machine.shut_down(outgoing), machine, root, seal, blob, folio, area }
    }

    /// Like a handover from Linux, this one has only its structure to go by.
    fn unsealed() -> Self {
        let case = Self::sealed();
        case.set(case.seal + 16, SEAL_OPEN);
        case
    }

    fn get(&self, addr: u64) -> u64 {
        u64::from_le_bytes(self.machine.peek(addr, 8).try_into().unwrap())
    }

    fn set(&self, addr: u64, word: u64) {
        self.machine.poke(addr, &word.to_le_bytes());
    }

    fn flip(&self, addr: u64, bit: u64) {
        self.machine
            .poke(addr + bit / 8, &[self.machine.peek(addr + bit / 8, 1)[0] ^ 1 << (bit % 8)]);
    }

    fn replace_in_fdt(&self, old: &[u8], new: &[u8]) {
        let tokens = self.handover.fdt_addr + 56;
        let at =
            self.machine.peek(tokens, 4000).windows(old.len()).position(|window| window == old);
        self.machine.poke(tokens + at.unwrap() as u64, new);
    }

    /// The address of the pointer to the node at `level` on the way to `block`.
    fn slot(&self, block: Block, level: u64) -> u64 {
        let table = if level == 4 { self.root } else { self.get(self.slot(block, level + 1)) };
        table + 8 * (key(block) >> (15 + 9 * level) & 511)
    }

    fn toggle(&self, addr: u64, order: u32) {
        let block = Block::around(Frame::at(addr).unwrap(), Order::new(order).unwrap());
        self.flip(self.get(self.slot(block, 0)), key(block) & 0x7fff);
    }

    /// The first thing that validation finds wrong. It writes nothing.
    fn fault(&self) -> Option<Violation> {
        let (view, ram, scratch) =
            (self.machine.view(), self.machine.ram(), &self.handover.scratch);
        let mut metadata = vec![0; PageAllocator::metadata_words(ram, scratch)];
        let mut allocator = PageAllocator::new(ram, scratch, &SpanSet::default(), &mut metadata);
        let arrival = Arrival::of(&view, self.handover.clone());
        arrival
            .and_then(|arrival| arrival.validate(&view, ram, &mut allocator))
            .err()
            .map(|refusal| refusal.violation)
    }
}

fn assert_refused(expected: &str, damage: impl FnOnce(&mut Case)) {
    let mut case = Case::unsealed();
    assert_eq!(case.fault(), None);
    damage(&mut case);
    let found = case.fault().expect(expected).to_string();
    assert!(
        expected.split("..").all(|part| found.contains(part)),
        "{found:?} should be {expected:?}"
    );
}

#[test]
fn a_damaged_fdt() {
    let header = |offset: u64, value: u32| {
        move |case: &mut Case| {
            case.machine.poke(case.handover.fdt_addr + offset, &value.to_be_bytes())
        }
    };
    assert_refused("bad magic", header(0, 0xfeed));
    assert_refused("impossible size 4097", header(4, 4097));
    assert_refused("offset", header(8, u32::MAX));
    assert_refused("offset", header(12, 0));
    assert_refused("framing has the unknown version 16", header(20, 16));
    assert_refused("not printable", header(32, 3));
    assert_refused("run past", header(36, 64));
    assert_refused("misplaced token", header(56, 7));
    assert_refused("run past", header(68, u32::MAX));
    assert_refused("unknown version kho-v9", |case| case.replace_in_fdt(b"kho-v4", b"kho-v9"));
    assert_refused("preserved-memory-map is missing", |case| {
        case.replace_in_fdt(b"memory-map", b"x")
    });
    assert_refused("same name", |case| {
        case.replace_in_fdt(b"bystander\0\0\0", b"victim\0\0\0\0\0\x04")
    });
    assert_refused("FDT is null", |case| case.handover.fdt_addr = 0);
    assert_refused("misaligned", |case| case.handover.fdt_addr += 8);
    assert_refused("outside RAM", |case| case.handover.fdt_addr = PAST_RAM);
    assert_refused("impossible size", |case| case.handover.fdt_size = 8);
    assert_refused("the FDT at..not in preserved memory", |case| {
        case.toggle(case.handover.fdt_addr, 0)
    });
}

#[test]
fn a_damaged_tree() {
    let point = |level: u64, target: fn(&Case) -> u64| {
        move |case: &mut Case| case.set(case.slot(case.folio, level), target(case))
    };
    assert_refused("radix tree is null", |case| {
        case.replace_in_fdt(&case.root.to_le_bytes(), &[0; 8])
    });
    assert_refused("node..misaligned", point(2, |_| FREE + 1));
    assert_refused("node..outside RAM", point(0, |_| PAST_RAM));
    assert_refused("node..outside RAM", point(4, |_| 1 << 63));
    assert_refused(
        "node..overlaps scratch",
        point(1, |case| case.handover.scratch.regions()[0].addr()),
    );
    assert_refused("node..listed twice", point(1, |case| case.root));
    assert_refused("node..listed twice", |case| {
        case.set(case.slot(case.folio, 0) + 8, case.get(case.slot(case.folio, 0)))
    });
    assert_refused("names no block", |case| {
        case.set(case.root + 8 * 511, case.get(case.root));
        case.set(case.root, 0);
    });
}

#[test]
fn blocks_that_cannot_be() {
    assert_refused("block at 0x4000000 lies outside RAM", |case| case.toggle(PAST_RAM, 0));
    assert_refused("block at 0x0 lies outside RAM", |case| case.toggle(0, 2));
    assert_refused("block..overlaps scratch", |case| {
        case.toggle(case.handover.scratch.regions()[1].addr(), 0)
    });
    assert_refused("block..overlaps other memory", |case| {
        case.toggle(case.folio.frame().addr() + 4096, 0)
    });
    assert_refused("overlaps other memory", |case| case.toggle(case.root, 0));
}

#[test]
fn a_damaged_way_in() {
    let case = Case::sealed();
    let good = case.handover.to_setup_data(FREE);
    let read = |changes: &[(u64, u64)]| {
        case.machine.poke(FREE, &good);
        for (offset, word) in changes.iter() {
            case.set(FREE + offset, *word);
        }
        Arrival::read(&case.machine.view(), case.machine.ram(), FREE)
            .map(|arrival| arrival.map(|arrival| arrival.handover().clone()))
    };
    assert_eq!(read(&[]), Ok(Some(case.handover.clone())));
    assert_eq!(read(&[(8, 99)]), Ok(None), "unknown types are skipped");
    let second = case.handover.scratch.regions()[1].addr();
    for (changes, expected) in [
        (&[(0, FREE)][..], "cycle"),
        (&[(0, FREE), (8, 99)], "cycle"),
        (&[(0, u64::MAX - 4)], "outside RAM"),
        (&[(8, 10 | 31 << 32)], "impossible size 31"),
        (&[(32, 0)], "null"),
        (&[(32, PAST_RAM - 8)], "outside RAM"),
        (&[(40, 17)], "impossible size 17"),
        (&[(40, 1 << 40)], "impossible size"),
        (&[(40, 0)], "no region"),
        (&[(40, 32)], "differs from the seal"),
        (&[(48, second + 1)], "misaligned"),
        (&[(48, second)], "overlaps"),
        (&[(48, PAST_RAM)], "outside RAM"),
        (&[(48, FREE)], "differs from the seal"),
        (&[(56, u64::MAX)], "impossible size"),
    ] {
        let refusal = read(changes).unwrap_err();
        assert!(
            refusal.violation.to_string().contains(expected),
            "{changes:x?}: {}",
            refusal.violation
        );
        let list_is_sound = changes[0].0 >= 32;
        assert_eq!(
            refusal.handover,
            list_is_sound.then(|| case.handover.clone()),
            "the seal has the right regions"
        );
    }
    case.set(case.seal + 16, SEAL_OPEN);
    assert_eq!(read(&[(48, PAST_RAM)]).unwrap_err().handover, None);
}

#[test]
fn the_seal_notices_every_flipped_bit() {
    let case = Case::sealed();
    let fdt_size =
        DeviceTree::parse(&case.machine.peek(case.handover.fdt_addr, 4096)).unwrap().size() as u64;
    let leaf = case.get(case.slot(case.folio, 0));
    for (addr, bytes, step) in [
        (case.handover.fdt_addr, fdt_size, 1),
        (case.seal, 1744, 3),
        (leaf, 4096, 7),
        (case.root, 4096, 7),
    ] {
        for bit in (0..8 * bytes).step_by(step) {
            case.flip(addr, bit);
            assert!(case.fault().is_some(), "bit {bit} at {addr:#x}");
            case.flip(addr, bit);
        }
    }
    assert_eq!(case.fault(), None);
}

#[test]
fn one_bad_subtree_leaves_the_others_and_keeps_its_pages() {
    let repoint = |target: u64| {
        move |case: &Case| case.replace_in_fdt(&case.blob.to_le_bytes(), &target.to_le_bytes())
    };
    type Damage<'a> = &'a dyn Fn(&Case);
    let cases: [(Case, Damage<'_>, Violation); 4] = [
        (Case::unsealed(), &repoint(0), Violation::Null("its blob")),
        (Case::unsealed(), &repoint(FREE), Violation::NotPreserved("its blob", FREE)),
        (Case::unsealed(), &repoint(u64::MAX), Violation::OutsideRam("its blob", u64::MAX)),
        (Case::sealed(), &|case| case.flip(case.blob, 3), Violation::Checksum("its blob")),
    ];
    for (case, damage, expected) in cases {
        damage(&case);
        let (memory, incoming) = case.machine.warm_boot(case.handover.clone()).unwrap();
        assert_eq!(
            (incoming.blob("victim"), incoming.blob("bystander")),
            (Err(expected.into()), Ok(&b"whole"[..]))
        );
        assert_eq!(memory.free_pages_in(Frame::at(case.blob).unwrap().span()), 0);
    }
}

#[test]
fn a_relay_does_not_launder_a_damaged_blob() {
    let case = Case::sealed();
    case.flip(case.blob, 0);
    let (memory, incoming) = case.machine.warm_boot(case.handover.clone()).unwrap();
    let mut outgoing = Outgoing::new(memory).unwrap();
    outgoing.relay(incoming).unwrap();
    assert_eq!(
        case.machine.kexec(outgoing).1.blob("victim"),
        Err(Violation::Checksum("its blob").into())
    );
}

#[test]
fn a_damaged_vmalloc_chain_can_be_tried_again() {
    let case = Case::sealed();
    let (_, mut incoming) = case.machine.warm_boot(case.handover.clone()).unwrap();
    let (good, chunk, before) = (case.area, case.area.first.get(), incoming.unclaimed());
    let mut assert_refused = |descriptor: VmallocDescriptor, expected: &str| {
        let error = incoming.restore_vmalloc(descriptor, case.machine.address_space()).unwrap_err();
        assert!(
            matches!(error, Error::Malformed(_)) && error.to_string().contains(expected),
            "{error}"
        );
        assert_eq!(incoming.unclaimed(), before);
    };
    assert_refused(VmallocDescriptor { first: 0.into(), ..good }, "null");
    assert_refused(VmallocDescriptor { flags: 4.into(), ..good }, "unknown flags");
    assert_refused(VmallocDescriptor { order: 64.into(), ..good }, "impossible order");
    assert_refused(VmallocDescriptor { total_pages: u32::MAX.into(), ..good }, "but there are 3");
    for (offset, word, expected) in [
        (0, chunk, "chunk at"),
        (0, PAST_RAM, "chunk at 0x4000000"),
        (8, FREE + 8, "misaligned"),
        (16, case.get(chunk + 8), "block at"),
        (24, FREE, "not in preserved memory"),
        (24, 0, "but there are 2"),
    ] {
        let old = case.get(chunk + offset);
        case.set(chunk + offset, word);
        assert_refused(good, expected);
        case.set(chunk + offset, old);
    }
    assert_eq!(
        incoming.restore_vmalloc(good, case.machine.address_space()).unwrap().len(),
        3 << 12
    );
}

#[test]
fn nop_tokens_are_no_damage() {
    let case = Case::unsealed();
    let fdt = case.machine.peek(case.handover.fdt_addr, 4096);
    let node = fdt.windows(6).position(|window| window == b"victim").unwrap() - 4;
    case.machine.poke(case.handover.fdt_addr + node as u64, &[0, 0, 0, 4].repeat(14));
    let (_, incoming) = case.machine.warm_boot(case.handover.clone()).unwrap();
    assert_eq!(
        incoming.subtrees().map(|subtree| &subtree.name[..]).collect::<Vec<_>>(),
        ["bystander"]
    );
}
