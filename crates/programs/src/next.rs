//! What becomes of a program after the kernel has looked at its trap.
//!
//! The code that answers a trap does not change the slot's state itself, since another CPU could
//! then take the program too early. It returns a [`Next`], and the state changes last.
#![forbid(unsafe_code)]

use core::fmt;

use linux_raw_sys::general::{SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGTRAP};

pub const BREAKPOINT: u64 = 3;
pub const INVALID_OPCODE: u64 = 6;
pub const PAGE_FAULT: u64 = 14;

/// What a program does once its trap has been looked at.
#[derive(Clone, Copy)]
pub enum Next {
    Run,
    /// The program sleeps until the monotonic clock has this value.
    SleepUntil(u64),
    /// The call is not finished, so the program runs and makes the same call again.
    Again,
    /// The trap cannot be answered yet. It stays in the slot, and the kernel looks at it again
    /// later.
    Later,
    End(End),
}

/// Why a program ends.
#[derive(Clone, Copy)]
pub enum End {
    Exit(u8),
    /// The user has ended the program with the shell's `kill`.
    Killed,
    /// The program has sent itself this signal.
    Signal(u32),
    Exception {
        vector: u64,
        rip: u64,
        addr: u64,
    },
    /// The program has touched a page that it had mapped on demand, and no memory was left for it.
    OutOfMemory,
    /// The program's registers are lost: its CPU was stopped, or the runner or the kernel crashed
    /// while working on it.
    Lost,
}

impl End {
    /// The exit status that a shell on Linux would report: 128 plus the number, if a signal is the
    /// cause.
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

/// How Linux would end a program for a CPU exception, and what the user is told of it.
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
