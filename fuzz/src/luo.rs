//! The target for the subtree `LUO`: Baton's session, with holes and large folios, among others.

use std::cell::RefCell;

use baton_boot::Source;
use baton_kho::{Incoming, Outgoing};
use baton_luo::{Memfds, OpenMemfd};
use baton_sim::Machine;
use baton_sim::luo::{Memfd, publish};
use baton_update::{Arrived, Files, Handovers, Participant};

use crate::original::{Original, RAM};

thread_local! {
    static ORIGINAL: RefCell<Original> = RefCell::new(make());
}

fn make() -> Original {
    let machine = Machine::new(RAM);
    let mut outgoing = Outgoing::new(machine.cold_boot()).expect("the machine has room");
    let sparse =
        |token: u64| Memfd { token, bytes: vec![0; 41_000], folios: vec![(8, 2), (0, 1), (3, 0)] };
    let of_store = vec![
        Memfd::plain(0, b"a\0b\0"),
        sparse(1),
        Memfd::plain(2, &[]),
        Memfd::plain(7, &[0; 5000]),
    ];
    publish(&mut outgoing, &[("first", vec![sparse(9)]), ("idle", vec![]), ("baton", of_store)], 2);
    Original::new(machine, outgoing, Vec::new())
}

/// Restores, reads the start of each file, and frees everything.
fn use_up(incoming: Incoming, _: &Machine, may_adopt: bool) {
    let memory = incoming.memory();
    let mut handovers = Handovers::new(memory, Arrived::Open(incoming), true);
    let mut memfds = Memfds::new(Files::new(memory), may_adopt);
    memfds.restore(&mut handovers);
    assert!(memfds.store().is_intact());
    let incoming = handovers.incoming_mut().expect("it is open");
    for file in memfds.sessions().iter().flat_map(|session| &session.files) {
        let file = OpenMemfd::open(incoming, file).expect("a file that is listed can be read");
        let read: usize = file.chunks().take(100).map(<[u8]>::len).sum();
        assert!(read as u64 == file.size() || read >= 100 * 4096);
    }
    incoming.discard();
}

pub fn seeds() -> Vec<Vec<u8>> {
    ORIGINAL.with_borrow(Original::seeds)
}

pub fn run(input: &[u8]) {
    ORIGINAL.with_borrow_mut(|original| original.run(input, use_up));
}
