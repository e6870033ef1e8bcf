//! The ready-made participant for a typed state, across simulated hops.

use baton_kho::{Incoming, Outgoing, State};
use baton_sim::Machine;
use baton_update::{Arrived, Handovers, Participant, ParticipantList, Persistent, Update};
use zerocopy::{FromBytes, Immutable, IntoBytes};

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Counter(u64);

impl State for Counter {
    const NAME: &str = "counter";
    const VERSION: u32 = 1;
}

struct Only(Persistent<Counter>);

impl ParticipantList for Only {
    fn all(&self) -> Vec<&dyn Participant> {
        vec![&self.0]
    }

    fn all_mut(&mut self) -> Vec<&mut dyn Participant> {
        vec![&mut self.0]
    }
}

fn hop_with(machine: &Machine, blob: [u64; 2]) -> Incoming {
    let mut outgoing = Outgoing::new(machine.cold_boot()).unwrap();
    outgoing.publish("counter", blob.as_bytes()).unwrap();
    machine.kexec(outgoing).1
}

#[test]
fn a_refused_state_stays_whole_until_it_is_discarded() {
    let machine = Machine::new(64 << 20);
    let incoming = hop_with(&machine, [2, 7]);
    let handovers = Handovers::new(incoming.memory(), Arrived::Open(incoming), true);
    let (mut update, failures) = Update::<_, ()>::start(handovers, Only(Persistent::default()));
    assert_eq!(
        failures[0].to_string(),
        "subtree counter refused: its blob has the unknown version 2"
    );

    update.begin();
    let (Only(counter), handovers) = update.change();
    assert!(counter.get().is_err() && counter.set(handovers, Counter(1)).is_err());
    assert_eq!(handovers.incoming().unwrap().blob("counter").unwrap(), [2u64, 7].as_bytes());

    assert_eq!(update.discard(), 1);
    let (Only(counter), handovers) = update.change();
    assert_eq!(counter.get().unwrap().0, 0);
    counter.set(handovers, Counter(5)).unwrap();
    let blob = handovers.outgoing().unwrap().copy_blob("counter", 4096).unwrap();
    assert_eq!(blob, [1u64, 5].as_bytes());
}
