//! Safe code that misuses the programs cannot make them free or use a page that is not theirs.
#![cfg(target_arch = "x86_64")]

mod common;

use std::sync::atomic::Ordering::SeqCst;

use baton_kho::Outgoing;
use baton_programs::Programs;
use baton_programs::format::state::*;
use baton_sim::Machine;
use common::{Kernel, PATH, call, one_program, start};

const OPEN: u64 = 2;
const MMAP: u64 = 9;
const EXIT: u64 = 60;

fn set_state(programs: &Programs, slot: usize, state: u64) {
    programs.region().unwrap().shared().states[slot].store(state, SeqCst);
}

#[test]
fn no_state_brings_an_ended_program_or_an_empty_slot_to_life() {
    let machine = Machine::new(64 << 20);
    let (memory, kernel) = (machine.cold_boot(), &mut Kernel::default());
    let outgoing = &mut Outgoing::new(memory).unwrap();
    let free_at_first = memory.free_pages();
    for state in [READY, RUNNING, TRAPPED, SERVING, SLEEPING, 99] {
        let mut programs = one_program(outgoing);
        call(&mut programs, outgoing, kernel, EXIT, [0; 5]);
        let free = memory.free_pages();
        for slot in [0, 1] {
            set_state(&programs, slot, state);
            programs.serve(outgoing, kernel);
            assert!(!programs.serve_slot(slot, outgoing, kernel) && !programs.take(slot));
        }
        assert_eq!(memory.free_pages(), free);
        for id in [0, 1] {
            assert!(programs.remove(id, outgoing, kernel).unwrap());
        }
        assert_eq!((memory.free_pages(), outgoing.check()), (free_at_first, Ok(())));
    }
}

#[test]
fn no_state_makes_a_live_program_lose_its_pages() {
    let machine = Machine::new(64 << 20);
    let outgoing = &mut Outgoing::new(machine.cold_boot()).unwrap();
    let free = outgoing.memory().free_pages();
    for state in [FREE, ENDED] {
        let mut programs = one_program(outgoing);
        set_state(&programs, 0, state);
        programs.close_if_empty(outgoing);
        for id in [1, start(&mut programs, outgoing).unwrap()] {
            assert!(programs.remove(id, outgoing, &mut Kernel::default()).unwrap());
        }
        assert_eq!((outgoing.memory().free_pages(), outgoing.check()), (free, Ok(())));
    }
}

#[test]
fn every_call_refuses_another_handover() {
    let (machine, other_machine) = (Machine::new(64 << 20), Machine::new(64 << 20));
    let (memory, kernel) = (machine.cold_boot(), &mut Kernel::default());
    let own = &mut Outgoing::new(memory).unwrap();
    for other_memory in [memory, other_machine.cold_boot()] {
        let other = &mut Outgoing::new(other_memory).unwrap();
        let mut programs = one_program(own);
        let free = [memory, other_memory].map(|memory| memory.free_pages());
        assert!(start(&mut programs, other).is_err());
        assert!(programs.remove(1, other, kernel).is_err());
        assert!(programs.renew_runner(other, &|_| panic!("the runner is replaced")).is_err());
        for state in [SERVING, TRAPPED] {
            set_state(&programs, 0, state);
            programs.serve(other, kernel);
            assert!(!programs.serve_slot(0, other, kernel));
            assert_eq!(programs.region().unwrap().shared().states[0].load(SeqCst), state);
        }
        assert_eq!([memory, other_memory].map(|memory| memory.free_pages()), free);

        call(&mut programs, own, kernel, EXIT, [0; 5]);
        set_state(&programs, 0, FREE);
        programs.close_if_empty(other);
        assert!(programs.region().is_some());
        programs.close_if_empty(own);
        assert!(programs.region().is_none());
    }
}

#[test]
#[should_panic = "the handover has been swapped"]
fn a_driver_cannot_swap_the_handover() {
    let machine = Machine::new(64 << 20);
    let (memory, kernel) = (machine.cold_boot(), &mut Kernel::default());
    let outgoing = &mut Outgoing::new(memory).unwrap();
    kernel.0.spare = Some(Outgoing::new(memory).unwrap());
    call(&mut one_program(outgoing), outgoing, kernel, OPEN, [PATH, 2, 0, 0, 0]);
}

#[test]
fn a_driver_cannot_have_ram_mapped_as_registers() {
    let machine = Machine::new(64 << 20);
    let (outgoing, kernel) =
        (&mut Outgoing::new(machine.cold_boot()).unwrap(), &mut Kernel::default());
    let mut programs = one_program(outgoing);
    let fd = call(&mut programs, outgoing, kernel, OPEN, [PATH, 2, 0, 0, 0]) as u64;
    let ram = machine.ram().spans().iter().next().unwrap();
    let last_page = ram.end_addr() - 4096;
    for (addr, is_mapped) in
        [(0, false), (last_page, false), (0xfe00_0001, false), (0xfe00_0000, true)]
    {
        kernel.0.registers = addr;
        let result = call(&mut programs, outgoing, kernel, MMAP, [0, 8192, 3, 1, fd]);
        assert_eq!(result > 0, is_mapped, "{addr:#x}");
    }
}
