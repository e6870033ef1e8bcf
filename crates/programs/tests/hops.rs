//! The programs and their driver across simulated hops.
#![cfg(target_arch = "x86_64")]

#[expect(dead_code, reason = "these tests make no system call")]
mod common;

use std::cell::Cell;
use std::rc::Rc;

use baton_boot::{Abilities, Image, Manifest};
use baton_kho::Outgoing;
use baton_programs::format::NAME;
use baton_programs::{Client, Driver, Handle, Programs, Userspace, devices_survive};
use baton_sim::Machine;
use baton_update::{Arrived, Handovers, Hop, Loss, Participant};
use common::one_program;
use zerocopy::IntoBytes;

/// A hop to a Baton whose image lists these `versions`.
fn hop_to(versions: &[u32], cmdline: &str) -> Hop {
    let (mut payload, abilities) = (vec![0; 1024], Abilities::new(&[], versions));
    Manifest::new("test", &[4], &[1]).write_to_payload(&mut payload);
    abilities.write_to_prefix(&mut payload[Abilities::OFFSET..]).unwrap();
    let file = baton_boot::pack(&[], &payload, 4096).unwrap();
    Hop::new("next", Image::parse(&&file[..]).unwrap(), cmdline)
}

/// Hands `outgoing` to a kernel that has restored nothing yet.
fn arrive(machine: &Machine, outgoing: Outgoing) -> Handovers {
    let (memory, incoming) = machine.kexec(outgoing);
    Handovers::new(memory, Arrived::Open(incoming), true)
}

/// The handover of a kernel with one program, whose blob claims to have `version`.
fn handover_of(machine: &Machine, version: u8) -> Outgoing {
    let mut outgoing = Outgoing::new(machine.cold_boot()).unwrap();
    std::mem::forget(one_program(&mut outgoing));
    let mut blob = outgoing.copy_blob(NAME, 64).unwrap();
    assert_eq!((&blob[..16], blob.len()), (&b"BATNPROG\x02\0\0\0\x04\0\0\0"[..], 32));
    blob[8] = version;
    outgoing.remove_subtree(NAME).unwrap();
    std::mem::forget(outgoing.publish(NAME, &blob).unwrap());
    outgoing
}

#[test]
fn version_1_is_handed_on_until_the_runner_is_renewed() {
    let machine = Machine::new(64 << 20);
    let outgoing = handover_of(&machine, 1);
    let mut blob = outgoing.copy_blob(NAME, 64).unwrap();
    let (mut handovers, mut programs) = (arrive(&machine, outgoing), Programs::new(true, |_| {}));
    programs.restore(&mut handovers);
    programs.preserve_always(&mut handovers).unwrap();
    assert_eq!(Vec::from_iter(programs.list().map(|program| program.hops)), [1]);
    assert!(programs.has_old_runner() && programs.check(&handovers, &hop_to(&[1], "")).is_ok());

    let outgoing = handovers.outgoing_mut().unwrap();
    assert_eq!(outgoing.copy_blob(NAME, 64).unwrap(), blob);
    programs.renew_runner(outgoing, &|_| {}).unwrap();
    blob[8] = 2;
    assert_eq!(outgoing.copy_blob(NAME, 64).unwrap(), blob);
    assert!(!programs.has_old_runner() && programs.check(&handovers, &hop_to(&[1], "")).is_err());
}

#[test]
fn devices_survive_only_with_their_programs() {
    let machine = Machine::new(64 << 20);
    let mut handovers = arrive(&machine, handover_of(&machine, 2));
    let survive = |handovers: &Handovers, hop: Hop| devices_survive(handovers, &hop, "driver", 17);
    // The programs are unclaimed so far, so they reach the successor only by a relay.
    let mut relaying = hop_to(&[1, 2, 17], "");
    relaying.relay = true;
    assert!(survive(&handovers, relaying) && !survive(&handovers, hop_to(&[1, 2, 17], "")));

    Programs::new(true, |_| {}).restore(&mut handovers);
    assert!(survive(&handovers, hop_to(&[1, 2, 17], "")));
    for hop in [hop_to(&[1, 2], ""), hop_to(&[1, 17], ""), hop_to(&[1, 2, 17], "kho=off")] {
        assert!(!survive(&handovers, hop));
    }
}

/// A driver that would lose the devices of program 1. When it departs, it notes whether the
/// programs are still there.
struct RecordingDriver(Rc<Cell<Option<bool>>>);

impl Participant for RecordingDriver {
    fn losses(&self, _: &Handovers, _: &Hop) -> Vec<Loss> {
        vec![Loss::of_data("devices".into(), "devices", 1)]
    }

    fn depart(&mut self, handovers: &mut Handovers, _: &Hop) -> anyhow::Result<()> {
        self.0.set(Some(handovers.make_outgoing()?.copy_blob(NAME, 1).is_ok()));
        Ok(())
    }
}

impl Driver for RecordingDriver {
    fn has(&self, _: &[u8]) -> bool {
        false
    }

    fn open(&mut self, _: &[u8], _: &mut dyn Client) -> Result<u32, u32> {
        unreachable!()
    }

    fn close(&mut self, _: Handle) {}

    fn ioctl(&mut self, _: Handle, _: u32, _: u64, _: &mut dyn Client) -> Result<(), u32> {
        unreachable!()
    }

    fn read(&mut self, _: Handle, _: u64, _: &mut [u8]) -> Result<usize, u32> {
        unreachable!()
    }

    fn write(&mut self, _: Handle, _: u64, _: &[u8]) -> Result<usize, u32> {
        unreachable!()
    }

    fn registers(&mut self, _: Handle, _: u64, _: u64) -> Result<u64, u32> {
        unreachable!()
    }

    fn before_unmap(&mut self, _: u64, _: std::ops::Range<u64>) {}

    fn before_end(&mut self, _: u64) {}
}

#[test]
fn the_driver_departs_first_and_its_loss_needs_consent_of_its_own() {
    let machine = Machine::new(64 << 20);
    let mut handovers = Handovers::new(machine.cold_boot(), Arrived::Nothing, true);
    let (programs, saw_programs) = (one_program(handovers.make_outgoing().unwrap()), Rc::default());
    let mut userspace =
        Userspace::new(programs, Some(Box::new(RecordingDriver(Rc::clone(&saw_programs)))));
    let hop = hop_to(&[], "");

    let [of_driver, of_programs] = &userspace.losses(&handovers, &hop)[..] else { panic!() };
    assert_eq!(of_programs.warning, "the successor cannot adopt programs, so 1 will be ended");
    assert_ne!(of_driver.edition, of_programs.edition);

    userspace.depart(&mut handovers, &hop).unwrap();
    assert_eq!((saw_programs.get(), userspace.programs.list().count()), (Some(true), 0));
    let driver: &dyn std::any::Any = userspace.driver.as_deref().unwrap();
    assert!(driver.is::<RecordingDriver>());
}
