//! The report that a kernel prints when it panics or the CPU raises an exception.
//!
//! The kernel carries no symbols, and is loaded at a different address each time. So its backtrace
//! consists of offsets into its image, together with an ID of the build. The host tool turns those
//! into the names of functions.

use core::fmt::{self, Display, Write};
use core::ops::Range;

use crate::escape::write_escaped;

/// The names of the general registers, in the order of [`Trap::registers`].
pub const REGISTERS: [&str; 15] = [
    "rax", "rbx", "rcx", "rdx", "rsi", "rdi", "rbp", "r8", "r9", "r10", "r11", "r12", "r13", "r14",
    "r15",
];

/// The state of the CPU at an exception.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "they have the CPU's names")]
pub struct Trap {
    pub registers: [u64; REGISTERS.len()],
    pub vector: u64,
    pub error_code: u64,
    pub rip: u64,
    pub rflags: u64,
    pub rsp: u64,
    pub cr2: u64,
}

impl Trap {
    /// A name for the exception. `image` is the range of addresses that holds the kernel's stacks,
    /// which is needed to tell a stack overflow from other page faults.
    pub fn name(&self, image: Range<u64>) -> &'static str {
        const PAGE_FAULT: u64 = 14;
        const PAGE_SIZE: u64 = 4096;
        let is_at_stack = self.cr2.abs_diff(self.rsp) <= PAGE_SIZE && image.contains(&self.rsp);
        let is_unmapped = self.error_code & 1 == 0;
        match self.vector {
            0 => "division error",
            2 => "non-maskable interrupt",
            3 => "breakpoint",
            6 => "invalid opcode",
            8 => "double fault",
            13 => "general protection fault",
            // The only unmapped pages in an image are the guard pages below its stacks.
            PAGE_FAULT if is_at_stack && is_unmapped => "stack overflow",
            PAGE_FAULT => "page fault",
            18 => "machine check",
            _ => "exception",
        }
    }

    fn write_registers(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let general = REGISTERS.into_iter().zip(self.registers);
        let special =
            [("rsp", self.rsp), ("rip", self.rip), ("rflags", self.rflags), ("cr2", self.cr2)];
        for (index, (name, value)) in general.chain(special).enumerate() {
            write!(f, "{name:>7} {value:016x}{}", if index % 3 == 2 { "\n" } else { "" })?;
        }
        Ok(())
    }
}

/// Why a kernel has stopped.
#[derive(Clone, Copy)]
pub enum Cause<'a> {
    /// A panic, with its message.
    Panic(&'a dyn Display),
    /// An exception, with its name.
    Trap(&'a str, Trap),
}

/// A whole report. It prints as the cause, followed by a backtrace of offsets into the image.
#[derive(Clone, Copy)]
pub struct Report<'a> {
    /// Why the kernel has stopped.
    pub cause: Cause<'a>,
    /// Tells the host tool which symbols belong to the offsets.
    pub build_id: u32,
    /// The address of the kernel's image.
    pub base: u64,
    /// The return addresses on the stack, innermost first. If one is 0, the backtrace ends there.
    pub calls: &'a [u64],
}

impl Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let trapped_at = match self.cause {
            Cause::Panic(message) => {
                write!(Escaping(f), "panic: {message}")?;
                None
            }
            Cause::Trap(name, trap) => {
                let Trap { vector, error_code, .. } = trap;
                writeln!(f, "panic: {name} (vector {vector}, error code {error_code:#x})")?;
                trap.write_registers(f)?;
                Some(trap.rip)
            }
        };
        writeln!(f, "\nbacktrace of build {:08x}:", self.build_id)?;
        // A return address points just past its call, which may already be the next line of source.
        // One byte less lies inside the call.
        let calls = self.calls.iter().take_while(|addr| **addr != 0).map(|addr| addr - 1);
        for addr in trapped_at.into_iter().chain(calls) {
            writeln!(f, "  at +{:#x}", addr.wrapping_sub(self.base))?;
        }
        Ok(())
    }
}

/// A writer that escapes control characters, because a panic's message may quote what a user has
/// typed.
struct Escaping<'a>(&'a mut dyn Write);

impl Write for Escaping<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        write_escaped(self.0, &mut text.bytes(), "\n\t")
    }
}
