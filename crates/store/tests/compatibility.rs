//! Handovers that released kernels wrote. Each has to open for good, so none is ever replaced.

use baton_kho::SealState;
use baton_sim::Machine;
use baton_store::Store;

#[test]
fn store_version_1_under_seal_version_1() {
    let (machine, handover) = Machine::replay(include_str!("captures/version-1.txt"));
    let (_, mut incoming) = machine.warm_boot(handover).unwrap();
    assert_eq!(incoming.seal_state(), SealState::Closed);
    assert!(incoming.subtrees().all(|subtree| subtree.fault.is_none()));

    let store = Store::restore(&mut incoming).unwrap();
    let files: Vec<_> = store
        .files()
        .map(|file| (file.name(), file.size(), file.folios().next().unwrap().hull().addr()))
        .collect();
    assert_eq!(
        files,
        [
            (&b"empty"[..], 0, 0),
            ("größe".as_bytes(), 5, 0x3f24000),
            (b"large", 9_000_001, 0x3c00000),
            (b"sparse", 1 << 18, 0x3f8000)
        ]
    );
}

#[test]
fn a_shorter_header_of_another_version_is_refused_for_its_version() {
    use baton_store::format::Header;
    let refusal = |version: u32| {
        Header::parse(&[&b"BATNFILE"[..], &version.to_le_bytes()].concat())
            .err()
            .unwrap()
            .to_string()
    };
    assert_eq!(refusal(2), "the store has the unknown version 2");
    assert!(refusal(1).contains("size"), "{}", refusal(1));
}
