//! Every operation, with each of its allocations failing in turn.

use baton_kho::subtree::selftest;
use baton_kho::{Error, Outgoing, Rejected};
use baton_mem::{Order, Span, VmArea};
use baton_sim::{Machine, starve};

/// Starves `operation`, and checks after each failure that the FDT and the tree are as they were.
fn starve_outgoing<T>(
    outgoing: &mut Outgoing,
    mut operation: impl FnMut(&mut Outgoing) -> Result<T, Error>,
) -> (T, usize) {
    let state = |outgoing: &Outgoing| {
        (outgoing.fdt().to_string(), outgoing.tree().census(), outgoing.check())
    };
    let before = state(outgoing);
    starve(outgoing.memory(), || {
        operation(outgoing).inspect_err(|error| {
            assert!(matches!(error, Error::Alloc(_)), "{error}");
            assert_eq!(state(outgoing), before);
        })
    })
}

/// Offers `value` to `operation`, and keeps it for the next try if it comes back.
fn offer<T, U>(
    value: &mut Option<T>,
    operation: impl FnOnce(T) -> Result<U, Rejected<T>>,
) -> Result<U, Error> {
    operation(value.take().unwrap()).map_err(|rejected| {
        *value = Some(rejected.value);
        rejected.error
    })
}

#[test]
fn operations_of_the_predecessor() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let space = machine.demanding_address_space(memory);
    let (mut outgoing, failures) = starve(memory, || Outgoing::new(memory));
    assert_eq!(failures, 8);

    let mut folio = memory.alloc_folio(Order::HUGE).ok();
    assert_eq!(
        starve_outgoing(&mut outgoing, |out| offer(&mut folio, |folio| out.preserve(folio))).1,
        5
    );
    let mut pages = memory.alloc_pages(7 << 12, 8 << 12, Span::ALL).ok();
    assert_eq!(
        starve_outgoing(&mut outgoing, |out| offer(&mut pages, |pages| out.preserve(pages))).1,
        9
    );
    let range = memory.alloc_pages(24 << 12, 32 << 12, Span::ALL).unwrap().into_raw();
    // SAFETY: the test never frees these pages.
    assert_eq!(starve_outgoing(&mut outgoing, |out| unsafe { out.preserve_range(range) }).1, 8);
    let mut area = VmArea::new(memory, space, 600 << 12, Order::PAGE).ok();
    assert_eq!(
        starve_outgoing(&mut outgoing, |out| offer(&mut area, |area| out.preserve_vmalloc(area))).1,
        2
    );
    assert!(starve_outgoing(&mut outgoing, |out| out.alloc_preserve(32 << 12)).1 >= 36);
    assert_eq!(starve_outgoing(&mut outgoing, |out| out.publish("blob", b"text")).1, 1);
    assert!(
        starve_outgoing(&mut outgoing, |out| selftest::Saved::new(
            out,
            space,
            20 << 12,
            &mut |bytes| bytes.fill(3)
        ))
        .1 >= 23
    );

    let (_, mut incoming) = machine.kexec(outgoing);
    selftest::check(&mut incoming, machine.address_space()).unwrap();
}

#[test]
#[expect(clippy::result_large_err, reason = "`relay` gives the whole handover back")]
fn operations_of_the_successor() {
    let machine = Machine::new(64 << 20);
    let memory = machine.cold_boot();
    let mut outgoing = Outgoing::new(memory).unwrap();
    let mut area = VmArea::new(memory, machine.address_space(), 4 << 20, Order::HUGE).unwrap();
    area.fill(9);
    let descriptor = outgoing.preserve_vmalloc(area).unwrap().descriptor();
    selftest::Saved::new(&mut outgoing, machine.address_space(), 1 << 20, &mut |bytes| {
        bytes.fill(3)
    })
    .unwrap();

    let (memory, incoming) = machine.kexec(outgoing);
    let (space, mut outgoing) =
        (machine.demanding_address_space(memory), Outgoing::new(memory).unwrap());
    let mut incoming = Some(incoming);
    let (relayed, failures) =
        starve_outgoing(&mut outgoing, |out| offer(&mut incoming, |incoming| out.relay(incoming)));
    assert!(failures > 20);

    let mut incoming = outgoing.unrelay(relayed);
    let (area, failures) = starve(memory, || incoming.restore_vmalloc(descriptor, space));
    assert!(failures == 1 && area.iter().all(|byte| *byte == 9));
    assert_eq!(starve(memory, || selftest::check(&mut incoming, space)).1, 1);
    assert_eq!(incoming.unclaimed().pages(), 0);
}
