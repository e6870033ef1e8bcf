//! The two fuzz targets for programs. One feeds the kernel an executable and system calls, and the
//! other a damaged subtree.
//!
//! No program really runs here. The target plays the part of the runner, and leaves traps in the
//! slots.

use std::cell::RefCell;
use std::sync::atomic::Ordering::SeqCst;

use baton_kho::{Incoming, Outgoing};
use baton_mem::{Frame, Memory};
use baton_programs::format::{ADDRESS, MAX_PROGRAMS, Table, state};
use baton_programs::{Host, Programs, Unavailable};
use baton_sim::Machine;
use baton_update::{Arrived, Handovers, Participant};
use zerocopy::IntoBytes;

use crate::assert_harmless;
use crate::original::{Original, RAM};

/// Where the executable is loaded, and its size.
const CODE: u64 = 0x40_0000;
const EXECUTABLE_SIZE: usize = 128;
/// Where the executable has a `syscall` instruction. The names of a file and of the directory
/// follow.
const ENTRY: u64 = CODE + 120;
const PATH: u64 = CODE + 122;
const BUFFER: u64 = ADDRESS - 6000;
/// The system calls that a program makes, each as its number and four arguments.
const CALLS: [[u64; 5]; 24] = [
    [2, PATH, 0, 0, 0],
    [0, 3, BUFFER, 5000, 0],
    [8, 3, 7, 1, 0],
    [5, 3, BUFFER, 0, 0],
    [1, 1, CODE, 100, 0],
    [20, 1, BUFFER, 2, 0],
    [7, BUFFER, 2, 0, 0],
    [12, CODE + 0x5000, 0, 0, 0],
    [9, 0, 0x3000, 3, 0x22],
    [9, 1 << 30, 0x3000, 0, 0x32],
    [10, 1 << 30, 0x1000, 3, 0],
    [11, 1 << 30, 0x2000, 0, 0],
    [228, 1, BUFFER, 0, 0],
    [318, BUFFER, 16, 0, 0],
    [33, 3, 9, 0, 0],
    [72, 9, 0, 20, 0],
    [2, PATH + 2, 0, 0, 0],
    [217, 4, BUFFER, 200, 0],
    [9, 0, 1 << 40, 3, 0x4022],
    [13, 10, BUFFER, BUFFER, 8],
    [202, BUFFER, 1, 1, 0],
    [63, BUFFER, 0, 0, 0],
    // What `uname` has written serves `select` as a set that is not empty.
    [23, 4, BUFFER, 0, 0],
    [97, 3, BUFFER, 0, 0],
];

thread_local! {
    static MEMORY: &'static Memory = Box::leak(Box::new(Machine::new(RAM))).cold_boot();
    static ORIGINAL: RefCell<Original> = RefCell::new(make());
}

/// A kernel with one file, `f`.
struct Kernel;

impl Host for Kernel {
    fn ticks(&self) -> u64 {
        0
    }

    fn print(&mut self, _: &[u8]) {}

    fn report(&mut self, line: std::fmt::Arguments<'_>) {
        assert_harmless(&line.to_string());
    }

    fn read(&self, name: &[u8], _: u64, _: &mut [u8]) -> Option<u64> {
        (name == b"f").then_some(10_000)
    }

    fn name_after(&self, name: &[u8]) -> Result<Option<Vec<u8>>, Unavailable> {
        Ok((name < b"f".as_slice()).then(|| b"f".to_vec()))
    }
}

/// An ELF header, one segment that is all of the file, and the code.
fn executable() -> Vec<u8> {
    let header = [0x01_0102_464c_457f, 0, 0x01_003e_0002, ENTRY, 64, 0, 56 << 48 | 64 << 32, 1];
    let segment = [5 << 32 | 1, 0, CODE, 0, EXECUTABLE_SIZE as u64, 0x2000, 0x1000];
    [header.as_bytes(), segment.as_bytes(), b"\x0f\x05f\0.\0\0\0"].concat()
}

fn open(outgoing: &mut Outgoing, levels: u32) -> Programs {
    let (mut programs, apic) =
        (Programs::new(true, |_| {}), Frame::at(0xfee0_0000).expect("it is aligned"));
    programs.open(outgoing, levels, apic, &|_| {}).expect("the machine has room");
    programs
}

/// Lets each program that is ready make a system call, and has the kernel answer it.
fn call(programs: &mut Programs, outgoing: &mut Outgoing, [number, a, b, c, d]: [u64; 5]) {
    let blob =
        outgoing.subtrees().iter().find(|subtree| subtree.name == baton_programs::format::NAME);
    let (Some(blob), memory) = (blob, outgoing.memory()) else { return };
    // SAFETY: the blob's third word leads to the table, which nothing else is using.
    let table: &mut Table = unsafe { &mut *memory.ptr(*memory.ptr(blob.addr + 16).cast()).cast() };
    for (slot, program) in table.shared.states.iter().zip(&mut table.programs) {
        if slot.compare_exchange(state::READY, state::TRAPPED, SeqCst, SeqCst).is_ok() {
            program.context.registers[..10].copy_from_slice(&[number, 0, 0, c, b, a, 0, 0, 0, d]);
            (program.context.vector, program.context.rip) = (6, ENTRY);
        }
    }
    programs.serve(outgoing, &mut Kernel);
}

fn end_all(programs: &mut Programs, outgoing: &mut Outgoing) {
    for _ in 0..MAX_PROGRAMS {
        let Some(id) = programs.list().next().map(|program| program.id) else { break };
        assert!(programs.remove(id, outgoing, &mut Kernel).expect("it is listed"));
    }
    programs.close_if_empty(outgoing);
}

pub fn executables() -> Vec<Vec<u8>> {
    vec![[&executable(), CALLS.as_bytes()].concat()]
}

/// Starts an executable, makes the calls that follow it, and checks that its end frees all.
pub fn execute(input: &[u8]) {
    let (file, calls) = input.split_at(input.len().min(EXECUTABLE_SIZE));
    let memory = MEMORY.with(|memory| *memory);
    let mut outgoing = Outgoing::new(memory).expect("the machine has room");
    let free = memory.free_pages();
    let mut programs = open(&mut outgoing, 4 + calls.len() as u32 % 2);
    let started = programs.start(&mut outgoing, &mut Kernel, &file, &["name"]);
    assert!(started.is_ok() || file != executable(), "{started:?}");
    for words in calls.as_chunks::<40>().0.iter().take(2 * CALLS.len()) {
        call(&mut programs, &mut outgoing, zerocopy::transmute!(*words));
    }
    end_all(&mut programs, &mut outgoing);
    assert_eq!((memory.free_pages(), outgoing.check()), (free, Ok(())));
}

/// Makes a sound handover with two programs that have made all the calls. One of them has then
/// exited.
fn make() -> Original {
    let machine = Machine::new(RAM);
    let mut outgoing = Outgoing::new(machine.cold_boot()).expect("the machine has room");
    let mut programs = open(&mut outgoing, 4);
    for last in [[60, 3, 0, 0, 0], [39, 0, 0, 0, 0]] {
        let started = programs.start(&mut outgoing, &mut Kernel, &&executable()[..], &["name"]);
        started.expect("it is sound");
        for words in CALLS.into_iter().chain([last]) {
            call(&mut programs, &mut outgoing, words);
        }
    }
    assert_eq!(Vec::from_iter(programs.list().map(|program| program.status)), [Some(3), None]);
    std::mem::forget(programs);
    Original::new(machine, outgoing, Vec::new())
}

/// Adopts the programs, answers their calls if `serves` is set, and then frees everything.
fn use_up(incoming: Incoming, _: &Machine, serves: bool) {
    let mut handovers = Handovers::new(incoming.memory(), Arrived::Open(incoming), true);
    let mut programs = Programs::new(true, |_| {});
    programs.restore(&mut handovers);
    programs.preserve_always(&mut handovers).expect("the machine has room");
    if let Some(outgoing) = handovers.outgoing_mut() {
        for words in CALLS.into_iter().filter(|_| serves) {
            call(&mut programs, outgoing, words);
        }
        end_all(&mut programs, outgoing);
    }
    handovers.incoming_mut().expect("it is open").discard();
}

pub fn seeds() -> Vec<Vec<u8>> {
    ORIGINAL.with_borrow(Original::seeds)
}

pub fn run(input: &[u8]) {
    ORIGINAL.with_borrow_mut(|original| original.run(input, use_up));
}
