//! A simulated machine for tests, examples and benchmarks on the host.
//!
//! The other crates manage physical memory, and testing them only in QEMU would be slow. This crate
//! gives them RAM inside an ordinary process. The RAM is a sparse file in memory, so gigabytes cost
//! nothing until they are written. A simulated kexec starts a new allocator from the handover
//! alone, and overwrites every page that was not handed over. So a test notices if something that
//! it needs was not preserved.
//!
//! On a real machine the old kernel is gone after a boot, but here its handles to pages can live
//! on. So each boot moves the machine to a new file, and the old kernel keeps the old file. Two
//! kernels never share a byte.
//!
//! Four things ignore who owns a page, as faulty hardware or a debugger would. [`Machine::poke`],
//! [`Machine::wipe`] and dropping the machine change RAM, and [`Machine::view`] lends out any part
//! of it. They are not marked `unsafe`, because tests use them to damage and inspect memory on
//! purpose. So the compiler does not check their one rule: do not hold a reference to some bytes
//! while they are changed in another way.

pub mod luo;
mod ram;

use std::sync::atomic::{AtomicBool, Ordering};

use baton_kho::{Arrival, Handover, Incoming, Outgoing, Refusal};
use baton_mem::{
    AddressSpace, BootUsage, DirectMap, EarlyAllocator, Folio, Layout, Memory, Node, Order,
    PageAllocator, Pool, Ram, Scratch, ScratchSize, Span, SpanSet,
};

use self::ram::{CopyingReader, Fallible, RamFile, RamFiles};

/// As on a PC, the first MiB is not used.
const RAM_START: u64 = 1 << 20;
/// The byte with which a kexec overwrites free pages.
const POISON: u8 = 0xa5;

/// A machine with RAM and nothing else.
pub struct Machine {
    files: &'static RamFiles,
    /// Whether a kernel has been given the machine's first file.
    has_booted: AtomicBool,
    ram: Ram,
    scratch: Scratch,
}

impl Machine {
    /// Makes a machine with one NUMA node of that many `bytes`.
    pub fn new(bytes: u64) -> Self {
        Self::with_nodes(&[bytes])
    }

    /// Makes a machine whose NUMA nodes have these sizes in bytes, and lie one after the other.
    pub fn with_nodes(sizes: &[u64]) -> Self {
        let mut total = 0;
        let mut affinities: Vec<(Span, Node)> = Vec::new();
        for (node, size) in (0..).zip(sizes) {
            affinities.push((Span::exact(total, *size).expect("nodes are whole pages"), node));
            total += size;
        }
        let ram =
            Ram::new(SpanSet::from_iter(Span::exact(RAM_START, total - RAM_START)), &affinities);
        let usage = BootUsage { kernel: 2 << 20, initrd: 0, metadata: 64 << 10 };
        let scratch =
            Scratch::plan(ScratchSize::DEFAULT, usage, &ram, &EarlyAllocator::default(), &mut drop);
        Self {
            files: RamFiles::new(total),
            has_booted: AtomicBool::new(false),
            ram,
            scratch: scratch.expect("the machine has room for scratch"),
        }
    }

    /// Makes a machine whose RAM holds a handover that `baton inspect --capture` has saved, and
    /// returns that handover too.
    ///
    /// A capture has the lines `baton-capture 1`, `ram TOP` and `fdt ADDRESS`, a line `scratch
    /// START-END` for each scratch region, and then the content of RAM as lines of `ADDRESS
    /// HEX-BYTES`.
    pub fn replay(capture: &str) -> (Self, Handover) {
        let number = |text: &str| {
            u64::from_str_radix(text.trim_start_matches("0x"), 16).expect("a hex number")
        };
        let lines = || capture.lines().filter_map(|line| line.split_once(' '));
        let values =
            |key: &'static str| lines().filter(move |line| line.0 == key).map(|line| line.1);
        let value = |key: &'static str| number(values(key).next().expect("a complete capture"));
        assert_eq!(value("baton-capture"), 1, "unknown version");

        let machine = Self::new(value("ram"));
        for (addr, hex) in lines().filter(|line| line.0.starts_with("0x")) {
            let bytes: Vec<u8> =
                (0..hex.len()).step_by(2).map(|at| number(&hex[at..at + 2]) as u8).collect();
            machine.poke(number(addr), &bytes);
        }
        let regions = values("scratch").filter_map(|text| text.split_once('-'));
        let regions = regions
            .filter_map(|(start, end)| Span::exact(number(start), number(end) - number(start)));
        (
            machine,
            Handover {
                fdt_addr: value("fdt"),
                fdt_size: 4096,
                scratch: Scratch::inherit(regions.collect()),
            },
        )
    }

    /// The addresses of the machine's RAM, and the node of each part.
    pub fn ram(&self) -> &Ram {
        &self.ram
    }

    /// A reader of the running kernel's RAM, which copies nothing. Nothing may write to bytes, or
    /// borrow them mutably, while a slice of them from this reader is in use. [`Self::peek`] has no
    /// such rule.
    pub fn view(&self) -> DirectMap<'_> {
        // SAFETY: the file stays mapped for good. That nothing writes to bytes which are lent out
        // is left to the caller, as documented above.
        unsafe { DirectMap::new(self.files.present().base, self.ram.spans()) }
    }

    /// Copies `len` bytes at `addr` out of RAM. It panics if they are not all RAM.
    pub fn peek(&self, addr: u64, len: u64) -> Vec<u8> {
        self.files.present().read_within(self.ram.spans(), addr, len).expect("the range is RAM")
    }

    /// Writes to the running kernel's RAM, whoever owns it. No reference to those bytes may be in
    /// use.
    pub fn poke(&self, addr: u64, bytes: &[u8]) {
        self.files.present().write(addr, bytes);
    }

    /// Fills the running kernel's RAM with zeros, whoever owns it. No reference into that RAM may
    /// be in use.
    pub fn wipe(&self) {
        self.files.present().release();
    }

    /// The vmalloc area of whichever kernel is running. The vmalloc area is where scattered pages
    /// are mapped side by side. Do not use it while another thread boots the machine.
    pub fn address_space(&self) -> &'static dyn AddressSpace {
        self.files
    }

    /// A vmalloc area that fails to map when `memory` has no page left, as a real one does when it
    /// needs a page table.
    pub fn demanding_address_space(&self, memory: &'static Memory) -> &'static dyn AddressSpace {
        Box::leak(Box::new(Fallible(self.files, memory)))
    }

    /// Starts a kernel with all RAM free.
    pub fn cold_boot(&self) -> &'static Memory {
        // The file is looked up before the flag is set. After that, another thread could boot, and
        // two kernels would get that thread's file.
        let present = self.files.present();
        let is_first = !self.has_booted.swap(true, Ordering::SeqCst);
        let file = if is_first { present } else { self.files.blank() };
        self.start(file, self.allocator(&self.scratch), &self.scratch)
    }

    /// Completes the handover in `outgoing`, and starts a successor with it. It panics if the
    /// successor refuses the handover.
    pub fn kexec(&self, outgoing: Outgoing) -> (&'static Memory, Incoming) {
        self.warm_boot(self.shut_down(outgoing)).expect("the handover is valid")
    }

    /// The first half of [`Self::kexec`]: completes the handover, and ends the old kernel. A test
    /// can then damage the handover before it calls [`Self::warm_boot`].
    pub fn shut_down(&self, mut outgoing: Outgoing) -> Handover {
        outgoing.seal().expect("the handover can be sealed");
        let handover = outgoing.handover();
        std::mem::forget(outgoing);
        handover
    }

    /// The second half of [`Self::kexec`]: validates `handover`, and starts a kernel with it. If
    /// the handover is refused, RAM stays as it was.
    pub fn warm_boot(&self, handover: Handover) -> Result<(&'static Memory, Incoming), Refusal> {
        let scratch = handover.scratch.clone();
        let validate = |file: &RamFile| {
            let view = CopyingReader::new(file, self.ram.spans());
            let mut allocator = self.allocator(&scratch);
            let arrival = Arrival::of(&view, handover.clone())?;
            Ok((arrival.validate(&view, &self.ram, &mut allocator)?, allocator))
        };
        // The handover is validated twice. The first pass, in the old file, shows whether a new
        // file is needed and which pages to copy to it. The second builds the new kernel's
        // allocator from the copy.
        let (_, allocator) = validate(self.files.present())?;
        let file = self.files.present().copy(&|span| allocator.free_pages_in(span) < span.pages());
        let (validated, allocator) = validate(file)?;
        self.has_booted.store(true, Ordering::SeqCst);
        let memory = self.start(file, allocator, &scratch);
        poison_free_pages(file, memory);
        // SAFETY: `memory` has the allocator and the file in which the handover was validated.
        Ok((memory, unsafe { Incoming::new(memory, validated) }))
    }

    /// Makes an allocator in which all RAM is free. Its metadata starts as ones, to show up code
    /// that relies on zeros.
    fn allocator(&self, scratch: &Scratch) -> PageAllocator<'static> {
        let metadata = vec![u64::MAX; PageAllocator::metadata_words(&self.ram, scratch)].leak();
        PageAllocator::new(&self.ram, scratch, &SpanSet::default(), metadata)
    }

    /// Makes `file` the machine's RAM, and returns the memory of the kernel that runs in it.
    fn start(
        &self,
        file: &'static RamFile,
        allocator: PageAllocator<'static>,
        scratch: &Scratch,
    ) -> &'static Memory {
        self.files.switch_to(file);
        // SAFETY: the file maps all RAM for good, and this is the only `Memory` that it gets.
        Box::leak(Box::new(unsafe {
            Memory::new(allocator, self.ram.clone(), scratch.clone(), file.base)
        }))
    }
}

/// Destroys the content of each free page. Small blocks are filled with a pattern. Large ones
/// become holes in the file, which read as zeros and cost the host nothing.
fn poison_free_pages(file: &RamFile, memory: &'static Memory) {
    let mut taken = Vec::new();
    while let Ok(mut set) = memory.alloc_set(u64::MAX >> 1, Layout::Dense, Pool::Movable, None) {
        if set.set().order().get() < 3 {
            for chunk in set.chunks_mut() {
                chunk.fill(POISON);
            }
        } else {
            for span in set.set().spans() {
                file.punch(span.addr(), span.bytes());
            }
        }
        taken.push(set);
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.files.release();
    }
}

/// Tests that `operation` survives running out of memory at each of its allocations. Returns its
/// result once it succeeds, and the number of failures before that.
///
/// This function first takes every free page outside scratch. It then gives them back one by one,
/// and tries the operation each time. After each failure, it checks that the allocator is
/// consistent and that no page has leaked.
pub fn starve<T, E>(
    memory: &'static Memory,
    mut operation: impl FnMut() -> Result<T, E>,
) -> (T, usize) {
    let mut held: Vec<Folio> =
        std::iter::from_fn(|| memory.alloc_folio(Order::PAGE).ok()).collect();
    held.sort_by_key(Folio::frame);
    for failures in 0.. {
        let free = memory.free_pages();
        if let Ok(value) = operation() {
            return (value, failures);
        }
        assert_eq!(memory.check(), Ok(()));
        assert_eq!(memory.free_pages(), free, "failure number {failures} leaked");
        held.pop().expect("the operation fails even with all memory free");
    }
    unreachable!("only so many pages are held")
}
