//! What the kernel knows of a program beyond what fits in its slot.
//!
//! The size of a slot was fixed by version 1 of the format. Version 2 needs more, such as
//! descriptors and signals, so each program has an *extra page* that its slot points to. That page
//! is handed over too, and its layout is part of the format.
#![forbid(unsafe_code)]

use linux_raw_sys::general::{O_ACCMODE, O_RDONLY, O_RDWR, O_WRONLY, PROT_READ, PROT_WRITE};
use zerocopy::FromBytes;

use crate::format::{MAX_FILES, Process, Text};

/// The number of descriptors that a program has, open or closed.
pub const MAX_DESCRIPTORS: usize = 256;
/// The index of the console in [`ProcessExtra::modes`]. The open files have the indices below it.
pub const CONSOLE: usize = MAX_FILES;

/// The content of a program's extra page.
#[derive(FromBytes)]
#[repr(C)]
pub struct ProcessExtra {
    /// The physical address of the program's [`HeldOutput`], or 0 if it has none yet.
    pub held_output: u64,
    /// For how many ticks the kernel has worked for the program.
    pub system_ticks: u64,
    pub peak_pages: u64,
    /// Only older kernels use this, to speed up `mmap`.
    _largest_gap: u64,
    pub umask: u64,
    /// Not 0 once the user has been told that the program waits for memory.
    pub has_waited: u64,
    /// How many bytes of an unfinished `write` to the console have been printed.
    pub written: u64,
    /// The blocked signals. Here and in `pending`, bit `n` stands for signal `n + 1`.
    pub blocked: u64,
    pub pending: u64,
    /// What `rt_sigaction` has been given for each signal. The first word is the handler.
    pub actions: [[u64; 4]; 64],
    pub descriptors: [Descriptor; MAX_DESCRIPTORS],
    /// How each of the process's `files` has been opened, and last how the console has.
    pub modes: [Mode; MAX_FILES + 1],
}

/// Whole lines that wait while a command is being typed.
pub type HeldOutput = Text<4088>;

#[derive(Clone, Copy, Default, FromBytes)]
#[repr(C)]
pub struct Descriptor {
    /// 0 if the descriptor is closed. Otherwise its index in [`ProcessExtra::modes`], plus 1.
    open: u8,
    pub closes_on_exec: u8,
}

/// How a file, the directory or the console has been opened.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Mode {
    /// The flags, as `F_GETFL` returns them.
    pub flags: u32,
    pub is_directory: u32,
    /// For a special file, the number that its driver has for it. Otherwise 0.
    pub special: u32,
}

impl Mode {
    /// Whether the file is open for all of `access`, which has `PROT_READ`, `PROT_WRITE` or both.
    pub fn allows(self, access: u32) -> bool {
        let allowed = match self.flags & O_ACCMODE {
            O_RDONLY => PROT_READ,
            O_WRONLY => PROT_WRITE,
            O_RDWR => PROT_READ | PROT_WRITE,
            _ => 0,
        };
        access & (PROT_READ | PROT_WRITE) & !allowed == 0
    }
}

impl Descriptor {
    pub fn new(open: usize, closes_on_exec: bool) -> Self {
        Self { open: open as u8 + 1, closes_on_exec: closes_on_exec.into() }
    }

    /// The index in [`ProcessExtra::modes`] of what the descriptor leads to, unless it is closed.
    pub fn open(self) -> Option<usize> {
        usize::from(self.open).checked_sub(1).filter(|open| *open <= CONSOLE)
    }
}

impl ProcessExtra {
    /// Fills a page of zeros. Descriptors 0 to 2 lead to the console, and those from 3 on to the
    /// files that a program of version 1 already has open.
    pub fn init(&mut self, process: &Process) {
        self.umask = 0o022;
        self.modes[CONSOLE].flags = O_RDWR;
        self.descriptors[..3].fill(Descriptor::new(CONSOLE, false));
        for (open, file) in process.files.iter().enumerate() {
            if !file.name.get().is_empty() {
                self.descriptors[3 + open] = Descriptor::new(open, false);
            }
        }
    }
}

const _: () = assert!(size_of::<ProcessExtra>() == 2936 && size_of::<HeldOutput>() == 4096);
