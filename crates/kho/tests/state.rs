//! The typed state, across simulated hops that poison all other memory.

use baton_kho::{Claims, Error, Incoming, Kept, Outgoing, State, StateBlob, Violation};
use baton_mem::{BlockSet, Order, PAGE_SIZE, PhysMemory, Span};
use baton_sim::{Machine, starve};
use zerocopy::{FromBytes, Immutable, IntoBytes};

#[derive(Debug, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Old(u64);

impl State for Old {
    const NAME: &str = "counter";
    const VERSION: u32 = 1;
}

#[derive(Debug, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct New(u64, u64);

impl State for New {
    const NAME: &str = "counter";
    const VERSION: u32 = 2;

    fn upgrade(blob: StateBlob<'_>) -> Result<Self, Violation> {
        match blob.version {
            1 => Ok(Self(blob.read::<Old>()?.0, 0)),
            _ => Err(blob.unknown_version()),
        }
    }
}

/// It claims only the first `claimed` pages of its table.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct WithTable {
    addr: u64,
    claimed: u64,
}

const TABLE_PAGES: u64 = 100;

impl State for WithTable {
    const NAME: &str = "table";
    const VERSION: u32 = 1;
    const MAGIC: &[u8] = b"TESTTABL";

    fn claim_pages(
        &self,
        _: &dyn PhysMemory,
        claims: &mut dyn Claims,
    ) -> Result<Option<Span>, Error> {
        let table = Span::exact(self.addr, TABLE_PAGES * PAGE_SIZE).unwrap();
        for set in BlockSet::touching(table.split_at(self.claimed).0, Order::PAGE) {
            assert!(claims.claim(set)?);
        }
        Ok(Some(table))
    }
}

fn hop<T: State>(machine: &Machine, mut outgoing: Outgoing, mut kept: Kept<T>) -> Incoming {
    kept.preserve(&mut outgoing).unwrap();
    machine.kexec(outgoing).1
}

fn with_table(outgoing: &Outgoing, claimed: u64) -> Kept<WithTable> {
    let mut table = outgoing.memory().alloc_pages(TABLE_PAGES * PAGE_SIZE, 1, Span::ALL).unwrap();
    table.fill(7);
    Kept::with_table(WithTable { addr: table.span().addr(), claimed }, table).unwrap()
}

#[test]
fn an_old_version_goes_on_as_it_is_until_the_first_change() {
    let machine = Machine::new(64 << 20);
    let outgoing = Outgoing::new(machine.cold_boot()).unwrap();
    let mut incoming = hop(&machine, outgoing, Kept::new(Old(7)));
    assert_eq!(incoming.blob("counter").unwrap(), [1u64, 7].as_bytes());

    let kept = Kept::<New>::restore(&mut incoming).unwrap();
    assert_eq!((kept.get(), kept.version()), (&New(7, 0), 1));
    let mut incoming = hop(&machine, Outgoing::new(incoming.memory()).unwrap(), kept);
    assert_eq!(Old::parse(incoming.blob("counter").unwrap()), Ok(Old(7)));

    let mut kept = Kept::<New>::restore(&mut incoming).unwrap();
    let mut outgoing = Outgoing::new(incoming.memory()).unwrap();
    kept.preserve(&mut outgoing).unwrap();
    kept.set(&mut outgoing, New(8, 9)).unwrap();
    let mut incoming = hop(&machine, outgoing, kept);
    // The size differs too, but the version is the cause.
    let refusal = Kept::<Old>::restore(&mut incoming).err().unwrap();
    assert_eq!(refusal.to_string(), "its blob has the unknown version 2");
    assert_eq!(Kept::<New>::restore(&mut incoming).unwrap().get(), &New(8, 9));
}

#[test]
fn a_change_leaves_the_old_state_whole_until_the_new_one_counts() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let (mut outgoing, mut kept) = (Outgoing::new(memory).unwrap(), Kept::new(New(1, 1)));
    kept.preserve(&mut outgoing).unwrap();
    let (old, free) = (outgoing.subtrees()[1].addr, memory.free_pages());
    let (sender, seen) = std::sync::mpsc::channel();
    outgoing.set_listener(Box::new(move |_, subtrees| {
        let read = |addr| {
            let mut blob = [0; 24];
            memory.snapshot(addr, &mut blob).unwrap();
            New::parse(&blob).unwrap()
        };
        sender.send((read(old), read(subtrees[1].addr))).unwrap();
    }));
    kept.set(&mut outgoing, New(2, 2)).unwrap();
    assert_eq!(Vec::from_iter(seen.try_iter()), [(New(1, 1), New(2, 2))]);
    assert_eq!(memory.free_pages(), free);

    assert_eq!(starve(memory, || kept.set(&mut outgoing, New(3, 3))).1, 0);
    let mut incoming = hop(&machine, outgoing, kept);
    assert_eq!(Kept::<New>::restore(&mut incoming).unwrap().get(), &New(3, 3));
}

#[test]
fn a_blob_of_the_wrong_size_or_magic_is_refused() {
    for len in [0, 3, 4, 15, 17] {
        let bytes = [1u64, 7, 0].as_bytes()[..len].to_vec();
        assert_eq!(Old::parse(&bytes), Err(Violation::BadSize("its blob", len as u64)));
    }
    assert_eq!(WithTable::parse(&[1; 32]).err(), Some(Violation::BadMagic("its blob")));
}

#[test]
fn a_table_survives_and_is_freed_in_the_end_however_short_memory_is() {
    let machine = Machine::new(64 << 20);
    let outgoing = Outgoing::new(machine.cold_boot()).unwrap();
    let (free, kept) = (outgoing.memory().free_pages(), with_table(&outgoing, TABLE_PAGES));
    let mut incoming = hop(&machine, outgoing, kept);
    let memory = incoming.memory();
    let (mut kept, failures) = starve(memory, || Kept::<WithTable>::restore(&mut incoming));
    assert!(failures > 0);
    let table = kept.table().unwrap();
    assert!(machine.peek(table.addr(), table.bytes()).iter().all(|byte| *byte == 7));

    incoming.trim();
    let mut outgoing = Outgoing::new(memory).unwrap();
    kept.preserve(&mut outgoing).unwrap();
    kept.withdraw(&mut outgoing);
    assert_eq!((memory.free_pages(), outgoing.check()), (free, Ok(())));
}

#[test]
fn a_state_cannot_get_a_table_that_it_has_not_claimed() {
    let machine = Machine::new(64 << 20);
    let outgoing = Outgoing::new(machine.cold_boot()).unwrap();
    let kept = with_table(&outgoing, TABLE_PAGES - 1);
    let mut incoming = hop(&machine, outgoing, kept);
    let before = incoming.unclaimed();
    assert!(Kept::<WithTable>::restore(&mut incoming).is_err());
    assert_eq!(incoming.unclaimed(), before);
}

#[test]
fn another_handover_is_refused() {
    let (machine, other_machine) = (Machine::new(64 << 20), Machine::new(64 << 20));
    let memory = machine.cold_boot();
    let [mut own, mut other, mut foreign] =
        [memory, memory, other_machine.cold_boot()].map(|memory| Outgoing::new(memory).unwrap());
    let mut kept = with_table(&own, TABLE_PAGES);
    assert_eq!(kept.preserve(&mut foreign), Err(Error::OtherMemory));
    kept.preserve(&mut own).unwrap();
    assert_eq!(kept.preserve(&mut other), Err(Error::OtherHandover));
}

#[test]
fn a_new_version_with_a_new_field_is_refused_for_its_version_and_counts_as_refused() {
    let machine = Machine::new(64 << 20);
    let mut outgoing = Outgoing::new(machine.cold_boot()).unwrap();
    outgoing.publish(Old::NAME, [9u64, 7, 0].as_bytes()).unwrap();
    outgoing.publish("unasked", b"1").unwrap();
    let (_, mut incoming) = machine.kexec(outgoing);
    let refused = |incoming: &Incoming| {
        Vec::from_iter(incoming.subtrees().filter(|it| it.is_refused()).map(|it| it.name.clone()))
    };
    assert!(refused(&incoming).is_empty());
    let error = Kept::<Old>::restore(&mut incoming).err().unwrap();
    assert_eq!(error.to_string(), "its blob has the unknown version 9");
    assert_eq!(refused(&incoming), [Old::NAME]);
}
