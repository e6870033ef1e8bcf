//! The metadata of a real handover from Linux 7.3.4. docs/linux.md says how it was captured.

use baton_kho::abi::KexecMetadata;
use baton_kho::subtree::{memblock, metadata, selftest};
use baton_kho::{SealState, Violation};
use baton_sim::Machine;

const CAPTURE: &str = include_str!("captures/linux-7.3.4.txt");

#[test]
fn a_handover_from_linux_is_read_whole() {
    let (machine, handover) = Machine::replay(CAPTURE);
    let (memory, mut incoming) = machine.warm_boot(handover).unwrap();
    assert_eq!(incoming.seal_state(), SealState::Absent);
    assert_eq!(
        incoming.subtrees().map(|subtree| &subtree.name[..]).collect::<Vec<_>>(),
        ["memblock", "LUO", "kho_test", "kexec-metadata"]
    );

    let metadata = KexecMetadata::parse(incoming.blob(metadata::NAME).unwrap()).unwrap();
    assert_eq!((metadata.release(), metadata.kexec_count.get()), ("7.3.4".into(), 1));

    let [region] = &memblock::parse(incoming.blob(memblock::NAME).unwrap()).unwrap()[..] else {
        panic!("one region")
    };
    assert!(region.satisfies(&"1M:4096:trace".parse().unwrap()));
    drop(incoming.restore_pages(region.span().unwrap()).unwrap());

    // A capture has no content, so only the last step of the check fails.
    let no_content = Violation::Checksum("the content of its folios");
    assert_eq!(
        selftest::check(&mut incoming, machine.address_space()).unwrap_err(),
        no_content.into()
    );
    let summary = selftest::Summary::parse(incoming.blob(selftest::NAME).unwrap()).unwrap();
    let list = incoming.restore_vmalloc(summary.list, machine.address_space()).unwrap();
    let entries = list.as_chunks().0[..summary.folios as usize]
        .iter()
        .map(|entry| u64::from_le_bytes(*entry));
    let folios = entries.map(|entry| {
        incoming.restore_folio(baton_mem::Frame::at(entry & !0xfff).unwrap()).unwrap()
    });
    assert_eq!(folios.map(|folio| folio.len()).sum::<usize>(), 8 << 20);

    drop(list);
    incoming.discard();
    assert_eq!(memory.free_pages(), machine.ram().spans().pages());
}
