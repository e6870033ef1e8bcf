//! Memfds in both directions, on a simulated machine that poisons all other memory at each hop.

use std::collections::BTreeMap;

use anyhow::Result;
use baton_boot::{Image, Manifest, Source};
use baton_kho::{Handover, Incoming, Outgoing};
use baton_luo::{Export, Luo, Memfds, OpenMemfd};
use baton_mem::{Memory, Order};
use baton_sim::Machine;
use baton_sim::luo::{Memfd, publish};
use baton_store::Store;
use baton_update::{
    Arrived, Demand, Files, Handovers, Hop, Loader, Participant, ParticipantList, Relay, Update,
};
use fastrand::Rng;

const CMDLINE: &str = "kho=on liveupdate=on";

struct All(Relay, Memfds);

impl ParticipantList for All {
    fn all(&self) -> Vec<&dyn Participant> {
        vec![&self.0, &self.1]
    }

    fn all_mut(&mut self) -> Vec<&mut dyn Participant> {
        vec![&mut self.0, &mut self.1]
    }
}

struct Nothing;

impl Loader<All, ()> for Nothing {
    fn demand(&self, _: &All, _: &Hop, _: Option<&Handover>) -> Result<Demand> {
        Ok(Demand::default())
    }

    fn load(&mut self, _: &All, _: &Handovers, _: &Hop, _: Option<&Handover>) -> Result<()> {
        Ok(())
    }
}

fn linux(release: &str, cmdline: &str, relay: bool) -> Hop {
    let mut payload = vec![0; 1024];
    Manifest::new("model", &[4], &[1]).write_to_payload(&mut payload);
    let mut file = baton_boot::pack(&[], &payload, 4096).unwrap();
    let (version, manifest) = (
        0x200 + usize::from(u16::from_le_bytes([file[0x20e], file[0x20f]])),
        file.len() - 1024 + Manifest::OFFSET,
    );
    (file[0x24c], file[manifest]) = (1, 0);
    file[version..][..=release.len()].copy_from_slice(format!("{release}\0").as_bytes());
    let mut hop = Hop::new("linux", Image::parse(&&file[..]).unwrap(), cmdline);
    hop.relay = relay;
    hop
}

/// The kernel, and what it could not restore.
fn start(memory: &'static Memory, arrived: Arrived) -> (Update<All, ()>, String) {
    let all = All(Relay, Memfds::new(Files::new(memory), true));
    let (update, failures) = Update::start(Handovers::new(memory, arrived, true), all);
    (update, failures.iter().map(ToString::to_string).collect())
}

/// Starts a kernel with what Linux hands over, after `damage` has been shown the root's address.
fn from_linux(
    machine: &Machine,
    sessions: &[(&str, Vec<Memfd>)],
    per_block: usize,
    damage: &dyn Fn(u64),
) -> (Update<All, ()>, String) {
    let mut outgoing = Outgoing::new(machine.cold_boot()).unwrap();
    damage(publish(&mut outgoing, sessions, per_block));
    let (memory, incoming) = machine.kexec(outgoing);
    start(memory, Arrived::Open(incoming))
}

fn put(update: &mut Update<All, ()>, name: &[u8], bytes: &[u8]) {
    update.begin();
    let (all, handovers) = update.change();
    all.1.change(handovers).write(handovers, |editor, _| editor.put(name, bytes)).unwrap();
}

fn jump(machine: &Machine, mut update: Update<All, ()>) -> (&'static Memory, Incoming) {
    let handover =
        update.exec(false, |_, handovers, _, ()| handovers.outgoing().unwrap().handover()).unwrap();
    std::mem::forget(update);
    machine.warm_boot(handover).unwrap()
}

/// Each file of the store, and each other memfd.
fn files(update: &Update<All, ()>) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let memfds = &update.participants().1;
    let stored = memfds
        .store()
        .files()
        .map(|file| (file.name().to_vec(), file.chunks().collect::<Vec<_>>().concat()));
    let mut all: BTreeMap<_, _> = stored.collect();
    for (session, file) in memfds
        .sessions()
        .iter()
        .flat_map(|session| session.files.iter().map(move |file| (session, file)))
    {
        let name = format!("luo/{}/{}", session.name().escape_ascii(), file.token);
        let file =
            OpenMemfd::open(update.handovers().incoming().unwrap(), &memfds.find(&name).unwrap())
                .unwrap();
        let whole = file.chunks().collect::<Vec<_>>().concat();
        for offset in (0..whole.len()).step_by(whole.len() / 7 + 1) {
            let mut part = vec![1; (whole.len() - offset).min(9000)];
            file.read_at(offset as u64, &mut part);
            assert!(whole[offset..].starts_with(&part), "{name} at {offset}");
        }
        all.insert(name.into(), whole);
    }
    all
}

/// A memfd with holes, large folios and a table in any order.
fn random_memfd(token: u64, rng: &mut Rng) -> Memfd {
    let size = rng.usize(..3_000_000) >> rng.u32(..22);
    let (mut file, mut offset) = (Memfd { token, bytes: vec![0; size], folios: Vec::new() }, 0u64);
    while offset < size as u64 / 4096 + 2 {
        let order = (rng.u32(..8) * rng.u32(..2)).min(offset.trailing_zeros());
        if rng.u8(..8) > 0 {
            let bytes = file.bytes.iter_mut().skip(offset as usize * 4096).take(4096 << order);
            for byte in bytes.step_by(509) {
                *byte = rng.u8(1..);
            }
            file.folios.push((offset, order));
        }
        offset += 1 << order;
    }
    if rng.bool() {
        rng.shuffle(&mut file.folios);
    }
    file
}

#[test]
fn files_come_from_linux_and_go_back_beside_other_sessions() {
    for seed in 0..24 {
        let (machine, mut rng) = (Machine::new(96 << 20), Rng::with_seed(seed));
        let names: Vec<Vec<u8>> =
            (0..rng.u8(..70)).map(|n| vec![n + 1; rng.usize(1..256)]).collect();
        let mut of_store: Vec<Memfd> =
            (1..=names.len() as u64 + 1).map(|token| random_memfd(token, &mut rng)).collect();
        let spare = format!("luo/baton/{}", of_store.len()).into_bytes();
        let mut model: BTreeMap<_, _> = names
            .iter()
            .cloned()
            .chain([spare])
            .zip(of_store.iter().map(|file| file.bytes.clone()))
            .collect();
        of_store.push(Memfd::plain(
            0,
            &names.iter().flat_map(|name| [name, &[0][..]]).collect::<Vec<_>>().concat(),
        ));
        rng.shuffle(&mut of_store);
        let mut sessions = vec![("baton", of_store)];
        for name in ["a/b", "vm", "z"].into_iter().take(seed as usize % 4) {
            let file = random_memfd(u64::MAX, &mut rng);
            model.insert(format!("luo/{name}/{}", file.token).into(), file.bytes.clone());
            sessions.push((name, vec![file]));
        }
        rng.shuffle(&mut sessions);

        let (mut update, failures) = from_linux(&machine, &sessions, rng.usize(1..3), &drop);
        assert!(failures.is_empty() && files(&update) == model, "seed {seed}: {failures}");
        assert!(update.load(linux("7.3.4", CMDLINE, true), &mut Nothing).unwrap().is_empty());
        if rng.bool() {
            put(&mut update, b"late", b"after the load");
            model.insert(b"late".into(), b"after the load".into());
            update.idle();
        }
        assert!(files(&update) == model);

        let (memory, incoming) = jump(&machine, update);
        let (mut update, failures) = start(memory, Arrived::Open(incoming));
        assert!(failures.is_empty() && files(&update) == model, "seed {seed}: {failures}");
        assert_eq!(update.discard() > 0, sessions.len() > 1, "only the other sessions are left");
        drop(update);
        assert_eq!((memory.free_pages(), memory.check()), (machine.ram().spans().pages(), Ok(())));
    }
}

#[test]
fn linux_gets_single_clean_pages_where_they_lay_and_nothing_else() {
    let machine = Machine::new(96 << 20);
    let memory = machine.cold_boot();
    let dirty: Vec<_> = std::iter::from_fn(|| memory.alloc_movable(Order::HUGE).ok()).collect();
    for mut folio in dirty {
        folio.fill(0xee);
    }
    let (mut update, _) = start(memory, Arrived::Nothing);
    put(&mut update, b"large", &vec![1; (30 << 20) + 5]);
    update.load(linux("7.2.12-custom", CMDLINE, false), &mut Nothing).unwrap();
    let first = update.participants().1.store().blocks().next().unwrap().hull().addr();

    let (_, mut incoming) = jump(&machine, update);
    assert_eq!(
        Vec::from_iter(incoming.unclaimed().orders().map(|(order, _)| order)),
        [Order::PAGE]
    );
    let root = incoming.retrieve_subtree("LUO").unwrap().clone();
    let luo = Luo::claim(root.addr, root.size, &machine.view(), &mut incoming).unwrap();
    assert_eq!((incoming.unclaimed().pages(), luo.sessions[0].files[1].addr), (0, first));
    assert!(!incoming.fdt().to_string().contains("baton-"));
}

#[test]
fn each_allocation_of_an_export_may_fail() {
    let machine = Machine::new(32 << 20);
    let memory = machine.cold_boot();
    let (mut store, mut outgoing) = (Store::new(memory), Outgoing::new(memory).unwrap());
    store.set_pool(baton_mem::Pool::Unmovable);
    for n in 0..70 {
        store.put(&[n + 1; 200], &vec![n; 700 * usize::from(n)]).unwrap();
    }
    let before = outgoing.tree().census().pages();
    let (export, failures) =
        baton_sim::starve(memory, || Export::new(&mut store, &mut outgoing, None));
    assert!(
        (0..8).contains(&(failures as u64 - Export::pages_for(&store))),
        "but for nodes of the tree"
    );
    assert_eq!(store.edit(Some(&mut outgoing)).put(b"x", b""), Err(baton_store::Error::Preserved));
    export.withdraw(&mut store, &mut outgoing);
    assert_eq!(outgoing.tree().census().pages(), before);
}

#[test]
fn the_load_says_what_keeps_the_files_from_linux() {
    let machine = Machine::new(64 << 20);
    let (mut update, _) = start(machine.cold_boot(), Arrived::Nothing);
    put(&mut update, b"a", b"1");
    for (release, cmdline, insists, cause) in [
        ("7.3.4", "kho=on", true, "lacks liveupdate=on"),
        ("7.3.4", "liveupdate=on kho=on kho=off", false, "lacks kho=on"),
        ("7.3.4", "-- kho=on liveupdate=on", false, "lacks kho=on and liveupdate=on"),
        ("7.30.1", CMDLINE, false, "--memfd insists"),
        ("7.1.0", CMDLINE, false, "--memfd insists"),
        ("7.4.0-rc1", CMDLINE, true, ""),
    ] {
        let mut hop = linux(release, cmdline, false);
        hop.memfd = insists;
        let warnings: String =
            update.load(hop, &mut Nothing).unwrap().into_iter().map(|loss| loss.warning).collect();
        assert!(warnings.contains(cause) && warnings.is_empty() == cause.is_empty(), "{warnings}");
        let subtrees = update.handovers().outgoing().unwrap().subtrees();
        assert_eq!(subtrees.iter().any(|subtree| subtree.name == "LUO"), cause.is_empty());
    }
}

#[test]
fn a_damaged_subtree_is_refused_by_name_and_keeps_its_pages() {
    // The offsets of the pointers to follow from the root, then where to write what.
    const FILES: [u64; 2] = [16, 16 + 64];
    const RECORD: [u64; 3] = [16, 16 + 64, 16 + 64 + 48];
    const TABLE: [u64; 5] = [16, 16 + 64, 16 + 64 + 48, 32, 8];
    const INDEX: [u64; 6] = [16, 16 + 64, 16 + 48, 32, 8, 0];
    const ITSELF: u64 = u64::MAX;
    let cases: [(&[u64], u64, u64, &str); 19] = [
        (&[], 0, u64::from_le_bytes(*b"luo-v6\0\0"), "unknown version luo-v6"),
        (&[], 16, 0x123, "misaligned"),
        (&[], 24, 31 << 20, "not in preserved memory"),
        (&[16], 0, ITSELF, "not in preserved memory"),
        (&[16], 8, 0, "impossible size 0"),
        (&[16], 8, 52, "impossible size 52"),
        (&[16], 16, 0, "name is empty"),
        (&[16], 16 + 72, 3, "should number 3"),
        (&[16], 16 + 80, u64::from_le_bytes(*b"baton\0\0\0"), "the same name"),
        (&FILES, 16 + 64, u64::from_le_bytes(*b"memfd-v3"), "unknown kind memfd-v3"),
        (&FILES, 16 + 56, 1, "the same token"),
        (&FILES, 16 + 64 + 56, 5, "name 1 of its index has no file"),
        (&RECORD, 8, 1 << 50, "impossible size"),
        (&RECORD, 8, 1 << 40, "out of memory"),
        (&RECORD, 16, 0x40, "unknown seals"),
        (&RECORD, 24, 257, "should number 257"),
        (&TABLE, 16 + 8, 0, "overlap"),
        (&TABLE, 0, 1 << 39, "a folio of a memfd"),
        (&INDEX, 0, 0x6161, "does not end with a zero byte"),
    ];
    let sessions =
        [("baton", vec![Memfd::plain(0, b"a\0"), Memfd::plain(1, &[7; 5000])]), ("other", vec![])];
    for (path, offset, value, cause) in cases {
        let machine = Machine::new(32 << 20);
        let (update, failures) = from_linux(&machine, &sessions, 51, &|root| {
            let follow = |addr: u64, offset: &u64| match u64::from_le_bytes(
                machine.peek(addr + offset, 8).try_into().unwrap(),
            ) {
                entry if entry >> 52 != 0 => entry << 12,
                pointer => pointer,
            };
            let addr = path.iter().fold(root, follow);
            machine.poke(addr + offset, &if value == ITSELF { addr } else { value }.to_le_bytes());
        });
        assert!(
            failures.starts_with("subtree LUO ") && failures.contains(cause),
            "{cause}: {failures}"
        );
        assert_eq!(update.handovers().incoming().unwrap().unclaimed().pages(), 13, "{cause}");
        assert!(
            update.handovers().has_unclaimed("LUO")
                && update.participants().1.store().file_count() == 0
        );
    }
}

#[test]
fn a_relay_that_shuts_the_files_out_or_may_panic_linux_is_not_silent() {
    let bad_index = [("baton", vec![Memfd::plain(0, b"no end")])];
    for (is_refused, release, needs_force, may_panic) in
        [(false, "7.3.4", true, false), (true, "7.3.4", true, true), (false, "7.9.0", false, true)]
    {
        let machine = Machine::new(64 << 20);
        let damage = |root| machine.poke(root, if is_refused { b"x" } else { b"l" });
        let (mut update, _) = from_linux(&machine, &bad_index, 2, &damage);
        put(&mut update, b"a", b"1");
        let losses = update.load(linux(release, CMDLINE, true), &mut Nothing).unwrap();
        assert_eq!(losses.iter().any(|loss| loss.warning.contains("Linux panics")), may_panic);
        assert_eq!(update.exec(false, |_, _, _, ()| ()).is_err(), needs_force);
    }
}
