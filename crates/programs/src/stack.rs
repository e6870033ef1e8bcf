//! Setting up a new program's stack and vDSO.
//!
//! A C library expects what Linux leaves on the stack. From the stack pointer up, that is the
//! number of arguments, the pointers to them, the environment, and the *auxiliary vector*: pairs of
//! a key and a value that describe the executable and the system.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use baton_mem::{AllocError, PAGE_SIZE};
use linux_raw_sys::auxvec::*;
use linux_raw_sys::general::{PROT_EXEC, PROT_READ};
use zerocopy::IntoBytes;

use crate::clock::Clock;
use crate::elf::{Executable, Segment};
use crate::format::{STACK, VDSO_CLOCK};
use crate::space::{Backing, MAPPINGS_END, READ_WRITE, Space};

/// Where the vDSO is mapped. Each program has a copy of its own, so a new kernel never changes the
/// code under a running program.
const VDSO: u64 = STACK.start - (2 << 20);
/// The ticks per second in which the system call `times` counts.
pub const CLOCK_TICKS: u64 = 100;

const _: () = assert!(VDSO > MAPPINGS_END);

/// Maps the vDSO `image`, and returns its address.
pub fn map_vdso(space: &mut Space<'_>, image: &[u8], clock: Clock) -> Result<u64, AllocError> {
    space.map(VDSO..VDSO + PAGE_SIZE, READ_WRITE, Backing::Reserved)?;
    space.write(VDSO, image);
    space.write(VDSO + VDSO_CLOCK as u64, [clock.rate, clock.epoch].as_bytes());
    space.protect(VDSO..VDSO + PAGE_SIZE, PROT_READ | PROT_EXEC)?;
    Ok(VDSO)
}

/// Maps and fills the stack, and returns the stack pointer.
pub fn write(
    space: &mut Space<'_>,
    executable: &Executable<'_>,
    args: &[&str],
    vdso: Option<u64>,
    random: [u64; 2],
) -> Result<u64, AllocError> {
    space.map(STACK, executable.stack_access, Backing::OnDemand)?;
    let mut top = STACK.end - 8;
    let mut push = |bytes: &[u8], align: u64| {
        top = (top - bytes.len() as u64) / align * align;
        space.write(top, bytes).map(|()| top).ok_or(AllocError::OutOfMemory)
    };
    let mut push_text = |text: &str| push(&[text.as_bytes(), &[0]].concat(), 1);
    let name = push_text(args.first().unwrap_or(&""))?;
    let mut words: Vec<u64> =
        args.iter().rev().map(|arg| push_text(arg)).collect::<Result<_, _>>()?;
    words.push(args.len() as u64);
    words.reverse();
    // One null pointer ends the arguments, and another the environment, which is empty.
    words.extend([0, 0]);

    let auxiliary = [
        (AT_PAGESZ, PAGE_SIZE),
        (AT_CLKTCK, CLOCK_TICKS),
        (AT_PHDR, executable.list_addr),
        (AT_PHENT, size_of::<Segment>() as u64),
        (AT_PHNUM, executable.list_len),
        (AT_BASE, 0),
        (AT_FLAGS, 0),
        (AT_ENTRY, executable.entry),
        (AT_UID, 0),
        (AT_EUID, 0),
        (AT_GID, 0),
        (AT_EGID, 0),
        (AT_SECURE, 0),
        (AT_EXECFN, name),
        (AT_PLATFORM, push_text("x86_64")?),
        (AT_RANDOM, push(random.as_bytes(), 8)?),
        (AT_NULL, 0),
    ];
    for (key, value) in vdso.map(|addr| (AT_SYSINFO_EHDR, addr)).into_iter().chain(auxiliary) {
        words.extend([key.into(), value]);
    }
    push(words.as_bytes(), 16)
}
