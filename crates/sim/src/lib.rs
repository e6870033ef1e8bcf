//! A simulated machine for tests, examples and benchmarks on the host.
//!
//! Its RAM is a sparse file in memory, so gigabytes cost nothing until they are written. A
//! "kexec" throws away all that the kernel knew and poisons every page that was not handed over.
//!
//! The simulation trusts its user: handles from before a kexec, or from a machine that has been
//! dropped, must not be read or written afterwards.

use std::os::fd::OwnedFd;
use std::ptr::{self, NonNull};

use baton_kho::{Arrival, Handover, Incoming, Outgoing, Refusal};
use baton_mem::{
    AddressSpace, AllocError, Block, BootUsage, DirectMap, EarlyAllocator, Folio, Layout, Memory,
    Node, Order, PageAllocator, PhysMemory, Pool, Ram, Scratch, ScratchSize, Span, SpanSet,
};
use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, ftruncate, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};

/// As on a PC, the first MiB is not used.
const RAM_START: u64 = 1 << 20;
const POISON: u8 = 0xa5;

/// A machine with RAM and nothing else.
pub struct Machine {
    backing: &'static Backing,
    ram: Ram,
    scratch: Scratch,
}

struct Backing {
    file: OwnedFd,
    base: usize,
}

impl Machine {
    /// A machine with one node.
    pub fn new(bytes: u64) -> Self {
        Self::with_nodes(&[bytes])
    }

    /// A machine whose nodes have these sizes, one after the other.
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
        let file = memfd_create("ram", MemfdFlags::CLOEXEC).expect("memfd_create");
        ftruncate(&file, total).expect("ftruncate");
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping at an address of the host's choice disturbs nothing.
        let base =
            unsafe { mmap(ptr::null_mut(), total as usize, access, MapFlags::SHARED, &file, 0) };
        let backing = Box::leak(Box::new(Backing { file, base: base.expect("mmap") as usize }));
        Self { backing, ram, scratch: scratch.expect("the machine has room for scratch") }
    }

    /// A machine with the handover that `baton inspect --capture` saved: the lines `ram TOP`,
    /// `fdt ADDRESS` and `scratch START-END`, then lines of `ADDRESS HEX-BYTES`.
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

    /// Its RAM and nodes.
    pub fn ram(&self) -> &Ram {
        &self.ram
    }

    /// A reader of its RAM.
    pub fn view(&self) -> DirectMap<'_> {
        // SAFETY: all RAM is mapped at `base`, and the user is trusted not to write meanwhile.
        unsafe { DirectMap::new(self.backing.base, self.ram.spans()) }
    }

    /// A copy of some RAM.
    pub fn peek(&self, addr: u64, len: u64) -> Vec<u8> {
        self.view().bytes(addr, len).expect("the range is RAM").to_vec()
    }

    /// Writes to RAM behind the kernel's back.
    pub fn poke(&self, addr: u64, bytes: &[u8]) {
        assert_eq!(rustix::io::pwrite(&self.backing.file, bytes, addr), Ok(bytes.len()));
    }

    /// The vmalloc area of whichever kernel is running.
    pub fn address_space(&self) -> &'static dyn AddressSpace {
        self.backing
    }

    /// A vmalloc area that, like a real one, cannot map when `memory` has no page left.
    pub fn demanding_address_space(&self, memory: &'static Memory) -> &'static dyn AddressSpace {
        Box::leak(Box::new(Demanding(self.backing, memory)))
    }

    /// Starts a kernel with all RAM free.
    pub fn cold_boot(&self) -> &'static Memory {
        self.memory(self.allocator(&self.scratch), &self.scratch)
    }

    /// Seals `outgoing` and starts a successor with it. It panics if that refuses the handover.
    pub fn kexec(&self, outgoing: Outgoing) -> (&'static Memory, Incoming) {
        self.warm_boot(self.shut_down(outgoing)).expect("the handover is valid")
    }

    /// The first half of [`Self::kexec`], for tests that damage the handover in between.
    pub fn shut_down(&self, mut outgoing: Outgoing) -> Handover {
        outgoing.seal().expect("the handover can be sealed");
        let handover = outgoing.handover();
        std::mem::forget(outgoing);
        handover
    }

    /// The second half. A refusal leaves RAM as it was.
    pub fn warm_boot(&self, handover: Handover) -> Result<(&'static Memory, Incoming), Refusal> {
        let scratch = handover.scratch.clone();
        let mut allocator = self.allocator(&scratch);
        let validated = Arrival::of(&self.view(), handover)?.validate(
            &self.view(),
            &self.ram,
            &mut allocator,
        )?;
        let memory = self.memory(allocator, &scratch);
        self.poison_free_pages(memory);
        // SAFETY: `memory` has the allocator that validated the handover.
        Ok((memory, unsafe { Incoming::new(memory, validated) }))
    }

    fn allocator(&self, scratch: &Scratch) -> PageAllocator<'static> {
        let metadata = vec![u64::MAX; PageAllocator::metadata_words(&self.ram, scratch)].leak();
        PageAllocator::new(&self.ram, scratch, &SpanSet::default(), metadata)
    }

    fn memory(&self, allocator: PageAllocator<'static>, scratch: &Scratch) -> &'static Memory {
        // SAFETY: all RAM is mapped at `base`, and the user is trusted to leave old handles alone.
        Box::leak(Box::new(unsafe {
            Memory::new(allocator, self.ram.clone(), scratch.clone(), self.backing.base)
        }))
    }

    /// Short runs get a pattern. Long ones become holes, which read as zeros and cost nothing.
    fn poison_free_pages(&self, memory: &'static Memory) {
        let mut taken = Vec::new();
        while let Ok(mut set) = memory.alloc_set(u64::MAX >> 1, Layout::Dense, Pool::Movable, None)
        {
            if set.set().order().get() < 3 {
                set.chunks_mut().for_each(|chunk| chunk.fill(POISON));
            } else {
                set.set().spans().for_each(|span| self.punch(span));
            }
            taken.push(set);
        }
    }

    fn punch(&self, span: Span) {
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(&self.backing.file, hole, span.addr(), span.bytes()).expect("fallocate");
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.ram.spans().iter().for_each(|span| self.punch(span));
    }
}

// SAFETY: `map` maps each block's part of the RAM file in turn, and only `unmap` removes that.
unsafe impl AddressSpace for Backing {
    fn map(&self, blocks: &[Block]) -> Result<NonNull<u8>, AllocError> {
        let size = blocks[0].order().bytes() as usize;
        let (access, fixed) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::FIXED);
        // SAFETY: the first call finds unused addresses, and the others replace only those.
        unsafe {
            let start = mmap_anonymous(
                ptr::null_mut(),
                size * blocks.len(),
                ProtFlags::empty(),
                MapFlags::PRIVATE,
            )
            .expect("mmap");
            for (index, block) in blocks.iter().enumerate() {
                mmap(
                    start.byte_add(index * size),
                    size,
                    access,
                    fixed,
                    &self.file,
                    block.frame().addr(),
                )
                .expect("mmap");
            }
            Ok(NonNull::new_unchecked(start.cast()))
        }
    }

    unsafe fn unmap(&self, start: NonNull<u8>, bytes: u64) {
        // SAFETY: the caller gives up a mapping that `map` made.
        unsafe { munmap(start.as_ptr().cast(), bytes as usize) }.expect("munmap");
    }
}

struct Demanding(&'static Backing, &'static Memory);

// SAFETY: it maps as `Backing` does, or not at all.
unsafe impl AddressSpace for Demanding {
    fn map(&self, blocks: &[Block]) -> Result<NonNull<u8>, AllocError> {
        self.1.alloc_folio(Order::PAGE)?;
        self.0.map(blocks)
    }

    unsafe fn unmap(&self, start: NonNull<u8>, bytes: u64) {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.0.unmap(start, bytes) }
    }
}

/// Makes each allocation of `operation` fail in turn, and returns what its first success returns
/// with the number of failures before it.
///
/// It takes every unmovable page, then gives them back one by one and tries again each time.
/// After each failure, it checks the allocator and that no page has leaked.
pub fn starve<T, E>(
    memory: &'static Memory,
    mut operation: impl FnMut() -> Result<T, E>,
) -> (T, usize) {
    let mut hoard: Vec<Folio> =
        std::iter::from_fn(|| memory.alloc_folio(Order::PAGE).ok()).collect();
    hoard.sort_by_key(Folio::frame);
    for failures in 0.. {
        let free = memory.free_pages();
        if let Ok(value) = operation() {
            return (value, failures);
        }
        assert_eq!(memory.check(), Ok(()));
        assert_eq!(memory.free_pages(), free, "failure number {failures} leaked");
        hoard.pop().expect("the operation fails even with all memory free");
    }
    unreachable!("the hoard is finite")
}
