//! What safe code cannot do, however it mixes up handles, handovers and machines.

use baton_kho::{Error, Outgoing};
use baton_mem::{Layout, Order, Pool, Span, VmArea};
use baton_sim::Machine;

fn boot() -> (Machine, Outgoing) {
    let machine = Machine::new(64 << 20);
    let outgoing = Outgoing::new(machine.cold_boot()).unwrap();
    (machine, outgoing)
}

#[test]
fn a_blob_that_has_been_freed_is_not_read() {
    let (_machine, mut outgoing) = boot();
    let page = outgoing.alloc_preserve(1).unwrap();
    outgoing.add_subtree("gone", page.get().frame().addr(), 8).unwrap();
    outgoing.seal().unwrap();
    outgoing.unpreserve_free(page);
    let expected = Error::BlobNotPreserved("gone".into());
    assert_eq!(
        (outgoing.copy_blob("gone", 8), outgoing.seal()),
        (Err(expected.clone()), Err(expected))
    );
}

#[test]
#[expect(deprecated, reason = "it has to go on working")]
fn a_blob_that_is_borrowed_can_be_copied_and_sealed() {
    let (machine, mut outgoing) = boot();
    let mut published = outgoing.publish("live", b"old").unwrap();
    let bytes = published.bytes_mut();
    assert_eq!(outgoing.copy_blob("live", 9).unwrap(), b"old");
    outgoing.seal().unwrap();
    bytes[..3].copy_from_slice(b"new");
    assert_eq!(machine.kexec(outgoing).1.blob("live"), Ok(&b"new"[..]));
}

#[test]
fn handles_and_address_spaces_of_another_machine_are_refused() {
    let ((machine, mut outgoing), (other, foreign)) = (boot(), boot());
    let (memory, foreign) = (outgoing.memory(), foreign.memory());
    assert!(VmArea::new(memory, other.address_space(), 1, Order::PAGE).is_err());

    let area = VmArea::new(foreign, other.address_space(), 1, Order::PAGE).unwrap();
    let set = foreign.alloc_set(3, Layout::Dense, Pool::Unmovable, None).unwrap();
    let errors = [
        outgoing.preserve(foreign.alloc_folio(Order::HUGE).unwrap()).unwrap_err().error,
        outgoing.preserve(foreign.alloc_pages(1, 1, Span::ALL).unwrap()).unwrap_err().error,
        outgoing.preserve(set).unwrap_err().error,
        outgoing.preserve_vmalloc(area).unwrap_err().error,
    ];
    assert_eq!(errors, [const { Error::OtherMemory }; 4]);

    let area = VmArea::new(memory, machine.address_space(), 1, Order::PAGE).unwrap();
    let descriptor = outgoing.preserve_vmalloc(area).unwrap().descriptor();
    let (_, mut incoming) = machine.kexec(outgoing);
    assert_eq!(
        incoming.restore_vmalloc(descriptor, other.address_space()).unwrap_err(),
        Error::OtherMemory
    );
    assert!(
        VmArea::new(memory, machine.address_space(), 1, Order::PAGE).is_err(),
        "that kernel is gone"
    );
}

#[test]
#[should_panic(expected = "another handover has preserved this")]
fn a_handover_in_the_pages_of_an_earlier_one_is_another_handover() {
    let (_machine, mut first) = boot();
    let (memory, root, page) =
        (first.memory(), first.tree().root(), first.alloc_preserve(1).unwrap());
    let _all_other_pages =
        Vec::from_iter(std::iter::from_fn(|| memory.alloc_folio(Order::PAGE).ok()));
    drop(first);
    let mut second = Outgoing::new(memory).unwrap();
    assert_eq!(second.tree().root(), root);
    second.unpreserve(page);
}

#[test]
fn no_two_kernels_of_a_machine_share_a_page() {
    let (machine, mut outgoing) = boot();
    let mut first = outgoing.alloc_preserve(1).unwrap();
    first[0] = 1;
    let mut second = machine.kexec(outgoing).1.restore_folio(first.get().frame()).unwrap();
    second[0] += 1;
    let mut third = machine.cold_boot().alloc_pages(1, 1, second.block().span()).unwrap();
    third[0] = 3;
    assert_eq!([first[0], second[0], third[0]], [1, 2, 3]);
}
