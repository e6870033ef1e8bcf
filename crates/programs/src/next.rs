//! What becomes of a program after a trap.
#![forbid(unsafe_code)]

use core::fmt;

use linux_raw_sys::general::{SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGTRAP};

pub const BREAKPOINT: u64 = 3;
pub const INVALID_OPCODE: u64 = 6;
pub const PAGE_FAULT: u64 = 14;

#[derive(Clone, Copy)]
pub enum Next {
    Run,
    /// Until this time of the monotonic clock.
    SleepUntil(u64),
    /// It runs, and makes the same call again, which is not finished.
    Again,
    /// The trap stays, and is looked at again.
    Later,
    End(End),
}

/// Why a program ends.
#[derive(Clone, Copy)]
pub enum End {
    Exit(u8),
    /// The shell's `kill`.
    Killed,
    /// It has sent this to itself.
    Signal(u32),
    Exception {
        vector: u64,
        rip: u64,
        addr: u64,
    },
    /// It has touched a page that it had mapped on demand.
    OutOfMemory,
    /// Its CPU has been stopped, or the runner or the kernel has crashed with the program in hand.
    Lost,
}

impl End {
    /// As a shell on Linux reports it.
    pub fn status(self) -> u8 {
        let signal = match self {
            Self::Exit(status) => return status,
            Self::Signal(signal) => signal,
            Self::Exception { vector, .. } => exception(vector).signal,
            Self::Killed | Self::OutOfMemory | Self::Lost => SIGKILL,
        };
        128 + signal as u8
    }
}

struct Exception {
    signal: u32,
    name: &'static str,
}

fn exception(vector: u64) -> Exception {
    let (signal, name) = match vector {
        0 | 16 | 19 => (SIGFPE, "an arithmetic error"),
        1 | BREAKPOINT => (SIGTRAP, "a breakpoint"),
        INVALID_OPCODE => (SIGILL, "an invalid instruction"),
        11 | 12 => (SIGBUS, "a bad segment or stack pointer"),
        13 => (SIGSEGV, "a forbidden instruction or address"),
        PAGE_FAULT => (SIGSEGV, "a page fault"),
        17 => (SIGBUS, "a misaligned access"),
        _ => (SIGSEGV, "an unexpected exception"),
    };
    Exception { signal, name }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Exit(status) => write!(f, "it has exited with {status}"),
            Self::Killed => write!(f, "it has been killed"),
            Self::Signal(signal) => write!(f, "it has sent itself signal {signal}"),
            Self::Exception { vector: PAGE_FAULT, rip, addr } => {
                write!(f, "a page fault at {addr:#x}, at instruction {rip:#x}")
            }
            Self::Exception { vector, rip, .. } => {
                write!(f, "{}, at instruction {rip:#x}", exception(vector).name)
            }
            Self::OutOfMemory => write!(f, "out of memory, for a page that it had not reserved"),
            Self::Lost => write!(f, "its state was lost in a crash, or when its CPU was stopped"),
        }
    }
}
