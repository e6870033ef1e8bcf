//! The files that hold a simulated machine's RAM, one for each boot.
//!
//! RAM is a file, and not a vector, for two reasons. A file can have holes, which cost the host
//! nothing. And its pages can be mapped a second time at other addresses, which is what a kernel's
//! vmalloc area does.

use std::cell::RefCell;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::ptr::{self, NonNull};
use std::sync::{Mutex, RwLock};

use baton_mem::{AddressSpace, AllocError, Block, Memory, Order, PhysMemory, Span, SpanSet};
use rustix::fs::{FallocateFlags, MemfdFlags, SeekFrom, fallocate, memfd_create, seek};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, mmap_anonymous, munmap};

const ACCESS: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);
/// A file is copied in pieces of at most this size. Each piece is copied whole or left out.
const COPY_SIZE: u64 = 1 << 20;

/// The RAM of one kernel. It is never unmapped, because that kernel's handles may live for good.
pub struct RamFile {
    /// The file is closed when the next kernel boots, since a process may have only so many open.
    file: RwLock<Option<File>>,
    /// The host's address of physical address 0.
    pub base: usize,
    size: u64,
}

impl RamFile {
    fn new(size: u64) -> &'static Self {
        let file = File::from(memfd_create("ram", MemfdFlags::CLOEXEC).expect("memfd_create"));
        file.set_len(size).expect("ftruncate");
        // SAFETY: a new mapping at an address of the host's choice disturbs nothing.
        let base =
            unsafe { mmap(ptr::null_mut(), size as usize, ACCESS, MapFlags::SHARED, &file, 0) };
        let base = base.expect("mmap") as usize;
        Box::leak(Box::new(Self { file: RwLock::new(Some(file)), base, size }))
    }

    fn with_file<T>(&self, act: impl FnOnce(&File) -> T) -> T {
        act(self.file.read().unwrap().as_ref().expect("the present file is open"))
    }

    /// Copies `len` bytes at `addr` out of the file, unless some of them are not in `ram`.
    pub fn read_within(&self, ram: &SpanSet, addr: u64, len: u64) -> Option<Vec<u8>> {
        ram.contains(Span::covering(addr, len)?).then(|| self.read(addr, len))
    }

    fn read(&self, addr: u64, len: u64) -> Vec<u8> {
        let mut bytes = vec![0; len as usize];
        self.with_file(|file| file.read_exact_at(&mut bytes, addr)).expect("pread");
        bytes
    }

    pub fn write(&self, addr: u64, bytes: &[u8]) {
        self.with_file(|file| file.write_all_at(bytes, addr)).expect("pwrite");
    }

    /// Turns a range of the file into a hole.
    pub fn punch(&self, addr: u64, len: u64) {
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.with_file(|file| fallocate(file, hole, addr, len)).expect("fallocate");
    }

    /// Gives the file's memory back to the host. The mapping stays, and reads as zeros.
    pub fn release(&self) {
        // SAFETY: the range is the whole mapping of this file, and it stays mapped.
        unsafe { madvise(self.base as *mut _, self.size as usize, Advice::LinuxRemove) }
            .expect("madvise");
    }

    /// Makes a new file with the pieces of this one that are `wanted`. Holes are skipped.
    pub fn copy(&self, wanted: &dyn Fn(Span) -> bool) -> &'static Self {
        let (copy, mut end) = (Self::new(self.size), 0);
        while let Ok(start) = self.with_file(|file| seek(file, SeekFrom::Data(end))) {
            end = self.with_file(|file| seek(file, SeekFrom::Hole(start))).expect("lseek");
            let pieces = (start..end).step_by(COPY_SIZE as usize);
            let pieces = pieces.filter_map(|addr| Span::covering(addr, COPY_SIZE.min(end - addr)));
            for piece in pieces.filter(|piece| wanted(*piece)) {
                copy.write(piece.addr(), &self.read(piece.addr(), piece.bytes()));
            }
        }
        copy
    }
}

/// Reads a file by copying each range that is asked for. A reference into the file itself could
/// alias a `&mut` from one of the old kernel's handles, which may still be alive.
pub struct CopyingReader<'a> {
    file: &'a RamFile,
    ram: &'a SpanSet,
    copies: RefCell<Vec<Vec<u8>>>,
}

impl<'a> CopyingReader<'a> {
    pub fn new(file: &'a RamFile, ram: &'a SpanSet) -> Self {
        Self { file, ram, copies: RefCell::default() }
    }
}

impl PhysMemory for CopyingReader<'_> {
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]> {
        let mut copies = self.copies.borrow_mut();
        copies.push(self.file.read_within(self.ram, addr, len)?);
        let copy = ptr::from_ref(copies.last()?.as_slice());
        // SAFETY: a copy is never changed or dropped before `self` is, and its bytes stay where
        // they are when the outer vector grows.
        Some(unsafe { &*copy })
    }
}

/// All the files of one machine, of which the last belongs to the running kernel. This is also that
/// kernel's vmalloc area.
pub struct RamFiles(Mutex<Vec<&'static RamFile>>);

impl RamFiles {
    pub fn new(size: u64) -> &'static Self {
        Box::leak(Box::new(Self(Mutex::new(vec![RamFile::new(size)]))))
    }

    pub fn present(&self) -> &'static RamFile {
        self.0.lock().unwrap().last().expect("there is one from the start")
    }

    /// Makes a file of zeros for a new kernel.
    pub fn blank(&self) -> &'static RamFile {
        RamFile::new(self.present().size)
    }

    /// Makes `file` the running kernel's, and closes the one before it.
    pub fn switch_to(&self, file: &'static RamFile) {
        let old = self.present();
        if !ptr::eq(old, file) {
            old.file.write().unwrap().take();
            self.0.lock().unwrap().push(file);
        }
    }

    /// Gives the memory of all files back to the host.
    pub fn release(&self) {
        for file in self.0.lock().unwrap().iter() {
            file.release();
        }
    }
}

// SAFETY: `map` maps the blocks from the running kernel's file one after the other, and only
// `unmap` removes them. `serves` accepts only the `Memory` that lies in that file.
unsafe impl AddressSpace for RamFiles {
    fn serves(&self, memory: &Memory) -> bool {
        memory.ptr(0) as usize == self.present().base
    }

    fn map(&self, blocks: &[Block]) -> Result<NonNull<u8>, AllocError> {
        let size = blocks.first().ok_or(AllocError::BadSize)?.order().bytes() as usize;
        let len = size.checked_mul(blocks.len()).ok_or(AllocError::BadSize)?;
        let fixed = MapFlags::SHARED | MapFlags::FIXED;
        // SAFETY: the first call reserves unused addresses, and the others map over only those.
        self.present().with_file(|file| unsafe {
            let start = mmap_anonymous(ptr::null_mut(), len, ProtFlags::empty(), MapFlags::PRIVATE)
                .expect("mmap");
            for (index, block) in blocks.iter().enumerate() {
                mmap(start.byte_add(index * size), size, ACCESS, fixed, file, block.frame().addr())
                    .expect("mmap");
            }
            Ok(NonNull::new_unchecked(start.cast()))
        })
    }

    unsafe fn unmap(&self, start: NonNull<u8>, bytes: u64) {
        // SAFETY: the caller gives up a mapping that `map` made.
        unsafe { munmap(start.as_ptr().cast(), bytes as usize) }.expect("munmap");
    }
}

/// A vmalloc area that can map only while the `Memory` has a free page, like a real one that may
/// need a page table.
pub struct Fallible(pub &'static RamFiles, pub &'static Memory);

// SAFETY: each call either fails or is passed on to `RamFiles`.
unsafe impl AddressSpace for Fallible {
    fn serves(&self, memory: &Memory) -> bool {
        self.0.serves(memory)
    }

    fn map(&self, blocks: &[Block]) -> Result<NonNull<u8>, AllocError> {
        self.1.alloc_folio(Order::PAGE)?;
        self.0.map(blocks)
    }

    unsafe fn unmap(&self, start: NonNull<u8>, bytes: u64) {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.0.unmap(start, bytes) }
    }
}
