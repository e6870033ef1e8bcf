//! What the kernel knows of a program beyond its slot. It is handed over, as part of the format.
#![forbid(unsafe_code)]

use linux_raw_sys::general::{O_ACCMODE, O_RDONLY, O_RDWR, O_WRONLY, PROT_READ, PROT_WRITE};
use zerocopy::FromBytes;

use crate::format::{MAX_FILES, Process, Text};

/// Descriptors are below this.
pub const MAX_DESCRIPTORS: usize = 256;
/// The number of the console among the things that are open. The files have those below.
pub const CONSOLE: usize = MAX_FILES;

#[derive(FromBytes)]
#[repr(C)]
pub struct ProcessExtra {
    /// The page of its [`HeldOutput`], or 0.
    pub held_output: u64,
    /// For how many ticks the kernel has worked for it.
    pub system_ticks: u64,
    pub peak_pages: u64,
    /// The largest gap that `mmap` has passed on its way down to `mapped_from`.
    pub largest_gap: u64,
    pub umask: u64,
    /// Not 0 once it has been reported as waiting for memory.
    pub has_waited: u64,
    /// How many bytes of the write that it is in have been printed.
    pub written: u64,
    /// Bit `n` stands for signal `n + 1`.
    pub blocked: u64,
    pub pending: u64,
    /// What `rt_sigaction` has been given for each signal. The first word is the handler.
    pub actions: [[u64; 4]; 64],
    pub descriptors: [Descriptor; MAX_DESCRIPTORS],
    /// One for each of the process's `files`, and then the console.
    pub modes: [Mode; MAX_FILES + 1],
}

/// Whole lines that wait while a command is being typed.
pub type HeldOutput = Text<4088>;

#[derive(Clone, Copy, Default, FromBytes)]
#[repr(C)]
pub struct Descriptor {
    /// 0 if it is closed, and else 1 more than the number of what it leads to.
    open: u8,
    pub closes_on_exec: u8,
}

/// How something has been opened.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Mode {
    /// As `F_GETFL` gives them.
    pub flags: u32,
    pub is_directory: u32,
    /// For a special file, the number that its driver has for it. Otherwise 0.
    pub special: u32,
}

impl Mode {
    /// Whether it is open for `access`, which has `PROT_READ` or `PROT_WRITE`.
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

    /// The number of what it leads to.
    pub fn open(self) -> Option<usize> {
        usize::from(self.open).checked_sub(1).filter(|open| *open <= CONSOLE)
    }
}

impl ProcessExtra {
    /// Fills an annex of zeros: the console is open three times, and then each file of `process`.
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
