//! The record of a crash, and its report.
//!
//! The kernel that crashes cannot be trusted to print anything. So the trap handler only saves the
//! registers and the return addresses, and the kernel that takes over prints the report from those.
#![forbid(unsafe_code)]

use core::fmt::{self, Display, Write};

use baton_boot::Manifest;
use baton_console::report::{Cause, REGISTERS, Report, Trap};
use baton_console::write_escaped;
use baton_mem::Span;
use zerocopy::FromBytes;

const NMI: u64 = 2;

/// The identity of a kernel, and the place of its image in memory.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Identity {
    /// The address of the kernel's image.
    pub base: u64,
    /// The number of bytes that are set aside for the image.
    pub size: u64,
    /// The image's manifest, which names its release and its build.
    pub manifest: Manifest,
}

impl Identity {
    /// Describes the kernel with `manifest` whose image lies in `room`.
    pub fn new(room: Span, manifest: Manifest) -> Self {
        Self { base: room.addr(), size: room.bytes(), manifest }
    }

    /// The memory that is set aside for the image, unless the fields do not describe whole pages.
    pub fn room(&self) -> Option<Span> {
        Span::exact(self.base, self.size)
    }
}

/// The message of a panic, cut off if it does not fit. Writing to it needs no heap.
#[derive(FromBytes)]
#[repr(C)]
pub struct Message {
    len: u64,
    bytes: [u8; 1016],
}

impl Message {
    /// Empties the message.
    pub fn clear(&mut self) {
        self.len = 0;
    }

    fn bytes(&self) -> &[u8] {
        self.bytes.get(..self.len as usize).unwrap_or(&[])
    }
}

impl Write for Message {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let start = self.bytes().len();
        let len = text.len().min(self.bytes.len() - start);
        self.bytes[start..start + len].copy_from_slice(&text.as_bytes()[..len]);
        self.len = (start + len) as u64;
        Ok(())
    }
}

/// The record of a crash, which prints as a report with a backtrace. The trap handler relies on the
/// order of the fields.
#[derive(FromBytes)]
#[repr(C)]
#[expect(missing_docs, reason = "the others are the CPU's registers")]
pub struct Crash {
    pub registers: [u64; REGISTERS.len()],
    /// An exception's number, or [`Self::PANIC`].
    pub vector: u64,
    /// The exception's error code. An NMI has [`Self::TIMEOUT`] if the watchdog sent it, and else
    /// 0.
    pub error_code: u64,
    pub rip: u64,
    pub cs: u64,
    pub rflags: u64,
    pub rsp: u64,
    pub cr2: u64,
    /// The value of the time-stamp counter.
    pub time: u64,
    /// The kernel that has crashed.
    pub kernel: Identity,
    /// The return addresses on the stack, innermost first, up to a 0.
    pub calls: [u64; Self::MAX_CALLS + 1],
    /// If the crash was a panic, its message and its place in the source.
    pub message: Message,
}

impl Crash {
    /// The vector that a panic raises. No CPU uses it for an exception.
    pub const PANIC: u64 = 31;
    /// The error code of an NMI by which the watchdog has ended the kernel.
    pub const TIMEOUT: u64 = 1;
    /// The largest number of return addresses in a backtrace.
    pub const MAX_CALLS: usize = 31;
    /// The index of the frame pointer in `registers`.
    pub const RBP: usize = 6;

    /// Whether somebody has ended the kernel by hand, with an NMI.
    pub fn is_from_outside(&self) -> bool {
        self.vector == NMI && self.error_code != Self::TIMEOUT
    }

    /// The cause of the crash, on one line.
    pub fn cause(&self) -> impl Display {
        fmt::from_fn(|f| match self.vector {
            Self::PANIC => {
                let line = self.message.bytes().iter().copied().take_while(|byte| *byte != b'\n');
                write_escaped(f, &mut { line }, "")
            }
            _ => f.write_str(self.exception()),
        })
    }

    fn exception(&self) -> &'static str {
        if self.vector == NMI && self.error_code == Self::TIMEOUT {
            return "watchdog timeout";
        }
        self.trap().name(self.kernel.base..self.kernel.base.saturating_add(self.kernel.size))
    }

    fn trap(&self) -> Trap {
        let Self { registers, vector, error_code, rip, rflags, rsp, cr2, .. } = *self;
        Trap { registers, vector, error_code, rip, rflags, rsp, cr2 }
    }
}

impl Display for Crash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let message =
            fmt::from_fn(|f| write_escaped(f, &mut self.message.bytes().iter().copied(), "\n\t"));
        let cause = match self.vector {
            Self::PANIC => Cause::Panic(&message),
            _ => Cause::Trap(self.exception(), self.trap()),
        };
        let build_id = self.kernel.manifest.build_id();
        Report { cause, build_id, base: self.kernel.base, calls: &self.calls }.fmt(f)
    }
}
