//! A kernel with programs on a simulated machine. The tests play the part of the runner.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use baton_kho::Outgoing;
use baton_mem::Frame;
use baton_programs::format::{NAME, Table, state};
use baton_programs::{Client, Driver, Handle, Host, Programs};
use zerocopy::IntoBytes;

const CODE: u64 = 0x40_0000;
/// Where the executable has a `syscall` instruction, and the name of a special file.
const ENTRY: u64 = CODE + 120;
pub const PATH: u64 = CODE + 122;

/// A driver that gives `registers` for any `mmap`, and swaps the handover at an `open` if it has
/// a `spare` one.
#[derive(Default)]
pub struct TestDriver {
    pub registers: u64,
    pub spare: Option<Outgoing>,
}

impl Driver for TestDriver {
    fn has(&self, _: &[u8]) -> bool {
        true
    }

    fn open(&mut self, _: &[u8], client: &mut dyn Client) -> Result<u32, u32> {
        if let Some(spare) = &mut self.spare {
            std::mem::swap(spare, client.outgoing());
        }
        Ok(1)
    }

    fn close(&mut self, _: Handle) {}

    fn ioctl(&mut self, _: Handle, _: u32, _: u64, _: &mut dyn Client) -> Result<(), u32> {
        Ok(())
    }

    fn read(&mut self, _: Handle, _: u64, _: &mut [u8]) -> Result<usize, u32> {
        Ok(0)
    }

    fn write(&mut self, _: Handle, _: u64, _: &[u8]) -> Result<usize, u32> {
        Ok(0)
    }

    fn registers(&mut self, _: Handle, _: u64, _: u64) -> Result<u64, u32> {
        Ok(self.registers)
    }

    fn before_unmap(&mut self, _: u64, _: Range<u64>) {}

    fn before_end(&mut self, _: u64) {}
}

#[derive(Default)]
pub struct Kernel(pub TestDriver);

impl Host for Kernel {
    fn ticks(&self) -> u64 {
        0
    }

    fn print(&mut self, _: &[u8]) {}

    fn report(&mut self, _: std::fmt::Arguments<'_>) {}

    fn read(&self, _: &[u8], _: u64, _: &mut [u8]) -> Option<u64> {
        None
    }

    fn driver(&mut self) -> Option<&mut dyn Driver> {
        Some(&mut self.0)
    }
}

/// Starts an executable whose one segment is all of its file.
pub fn start(programs: &mut Programs, outgoing: &mut Outgoing) -> anyhow::Result<u64> {
    let header = [0x01_0102_464c_457f, 0, 0x01_003e_0002, ENTRY, 64, 0, 56 << 48 | 64 << 32, 1];
    let segment = [5 << 32 | 1, 0, CODE, 0, 128, 0x2000, 0x1000];
    let file = [header.as_bytes(), segment.as_bytes(), b"\x0f\x05f\0\0\0\0\0"].concat();
    programs.start(outgoing, &mut Kernel::default(), &&file[..], &["name"])
}

/// A table with one program, which has the id 1 and lies in slot 0.
pub fn one_program(outgoing: &mut Outgoing) -> Programs {
    let mut programs = Programs::new(true, |_| {});
    programs.open(outgoing, 4, Frame::at(0xfee0_0000).unwrap(), &|_| {}).unwrap();
    start(&mut programs, outgoing).unwrap();
    programs
}

/// Lets the program in slot 0 make the system call `number`, and returns the result.
pub fn call(
    programs: &mut Programs,
    outgoing: &mut Outgoing,
    kernel: &mut Kernel,
    number: u64,
    [rdi, rsi, rdx, r10, r8]: [u64; 5],
) -> i64 {
    let addr = u64::from_le_bytes(outgoing.copy_blob(NAME, 24).unwrap()[16..].try_into().unwrap());
    let table: *mut Table = outgoing.memory().ptr(addr).cast();
    // SAFETY: the blob's third word leads to the table, and nothing else is using its slots.
    let context = unsafe { &mut (*table).programs[0].context };
    context.registers[..10].copy_from_slice(&[number, 0, 0, rdx, rsi, rdi, 0, r8, 0, r10]);
    (context.vector, context.rip) = (6, ENTRY);
    programs.region().unwrap().shared().states[0].store(state::TRAPPED, SeqCst);
    programs.serve(outgoing, kernel);
    // SAFETY: the table stays until its programs are removed, and the kernel is done with the slot.
    unsafe { (*table).programs[0].context.registers[0] as i64 }
}
