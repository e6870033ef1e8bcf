//! Owning handles. Each allocated page has one owner, and dropping the owner frees it.

use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};
use core::{fmt, slice};

use crate::addr::{Frame, Span};
use crate::block::{Block, BlockSet, Order};
use crate::memory::{AllocError, Memory};

/// Contiguous pages, any number of them. They read and write as a slice of bytes.
pub struct Pages {
    memory: &'static Memory,
    span: Span,
}

impl Pages {
    /// Takes charge of `span`.
    ///
    /// # Safety
    /// 1. It is allocated RAM of `memory`.
    /// 2. Nothing else owns or borrows any of it.
    pub unsafe fn from_raw(memory: &'static Memory, span: Span) -> Self {
        Self { memory, span }
    }

    /// Lets go of the pages without freeing them.
    pub fn into_raw(self) -> Span {
        ManuallyDrop::new(self).span
    }

    /// The memory that it belongs to.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// Where they are.
    pub fn span(&self) -> Span {
        self.span
    }

    /// The first `pages` pages and the rest, each with an owner of its own.
    pub fn split_at(self, pages: u64) -> (Self, Self) {
        let memory = self.memory;
        let (front, back) = self.into_raw().split_at(pages);
        (Self { memory, span: front }, Self { memory, span: back })
    }

    /// Undoes [`Self::split_at`]. If `next` does not follow these pages, both come back.
    pub fn join(self, next: Self) -> Result<Self, (Self, Self)> {
        if self.span.end != next.span.start || !core::ptr::eq(self.memory, next.memory) {
            return Err((self, next));
        }
        Ok(Self { memory: self.memory, span: Span { end: next.into_raw().end, ..self.into_raw() } })
    }

    /// Each page with an owner of its own.
    pub fn into_singles(self) -> impl Iterator<Item = Folio> {
        let mut rest = Some(self);
        core::iter::from_fn(move || {
            let (page, others) = rest.take().filter(|rest| !rest.span.is_empty())?.split_at(1);
            rest = Some(others);
            Some(Folio(page))
        })
    }
}

impl Deref for Pages {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the handle owns these pages, and `Memory` has them mapped.
        unsafe {
            slice::from_raw_parts(self.memory.ptr(self.span.addr()), self.span.bytes() as usize)
        }
    }
}

impl DerefMut for Pages {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and the handle is borrowed exclusively.
        unsafe {
            slice::from_raw_parts_mut(self.memory.ptr(self.span.addr()), self.span.bytes() as usize)
        }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: the only owner is going away.
        unsafe { self.memory.free(self.span) }
    }
}

impl fmt::Debug for Pages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.span.fmt(f)
    }
}

/// One block of pages. It cannot be freed twice:
///
/// ```compile_fail,E0382
/// # let machine = baton_sim::Machine::new(64 << 20);
/// let folio = machine.cold_boot().alloc_folio(baton_mem::Order::PAGE).unwrap();
/// drop(folio);
/// drop(folio);
/// ```
#[derive(Debug)]
pub struct Folio(Pages);

impl Folio {
    /// Takes charge of `block`.
    ///
    /// # Safety
    /// 1. It is allocated RAM of `memory`.
    /// 2. Nothing else owns or borrows any of it.
    pub unsafe fn from_raw(memory: &'static Memory, block: Block) -> Self {
        Self(Pages { memory, span: block.span() })
    }

    /// Lets go of the block without freeing it.
    pub fn into_raw(self) -> Block {
        ManuallyDrop::new(self).block()
    }

    /// The memory that it belongs to.
    pub fn memory(&self) -> &'static Memory {
        self.0.memory
    }

    /// Where it is, and how large.
    pub fn block(&self) -> Block {
        Block::first_in(self.0.span).expect("a folio has at least one page")
    }

    /// The first page.
    pub fn frame(&self) -> Frame {
        self.0.span.start()
    }

    /// The size.
    pub fn order(&self) -> Order {
        self.block().order()
    }
}

impl From<Folio> for Pages {
    fn from(folio: Folio) -> Self {
        folio.0
    }
}

impl Deref for Folio {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Folio {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

/// A folio that may lie in scratch. It has to be pinned before it can be preserved.
#[derive(Debug)]
pub struct Movable(Folio);

impl Movable {
    /// Where it is for now.
    pub fn block(&self) -> Block {
        self.0.block()
    }

    /// Whether pinning it would have to move it.
    pub fn is_in_scratch(&self) -> bool {
        self.0.memory().scratch().overlaps(self.block().span())
    }

    /// Moves the content out of scratch, if it is there.
    pub fn evacuate(&mut self) -> Result<(), AllocError> {
        let memory = self.0.memory();
        if self.is_in_scratch() {
            let mut home =
                memory.alloc_folio_on(self.0.order(), memory.ram().node_of(self.block().span()))?;
            home.copy_from_slice(&self.0);
            self.0 = home;
        }
        Ok(())
    }

    /// Moves the content out of scratch for good. If memory is too short, `self` comes back.
    pub fn pin(mut self) -> Result<Folio, Self> {
        match self.evacuate() {
            Ok(()) => Ok(self.0),
            Err(_) => Err(self),
        }
    }
}

impl From<Folio> for Movable {
    fn from(folio: Folio) -> Self {
        Self(folio)
    }
}

impl Deref for Movable {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Movable {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

/// The folios of a [`BlockSet`], with one owner for all.
pub struct FolioSet {
    memory: &'static Memory,
    set: BlockSet,
}

impl FolioSet {
    /// Takes charge of `set`.
    ///
    /// # Safety
    /// 1. Its blocks are allocated RAM of `memory`.
    /// 2. Nothing else owns or borrows any of them.
    pub unsafe fn from_raw(memory: &'static Memory, set: BlockSet) -> Self {
        Self { memory, set }
    }

    /// Lets go of the blocks without freeing them.
    pub fn into_raw(self) -> BlockSet {
        ManuallyDrop::new(self).set
    }

    /// The memory that it belongs to.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// Where they are.
    pub fn set(&self) -> BlockSet {
        self.set
    }

    /// The bytes of each run of adjacent folios, lowest first.
    pub fn chunks_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        // SAFETY: the handle owns these pages and is borrowed exclusively; runs do not overlap.
        self.set.spans().map(|span| unsafe {
            slice::from_raw_parts_mut(self.memory.ptr(span.addr()), span.bytes() as usize)
        })
    }
}

impl Drop for FolioSet {
    fn drop(&mut self) {
        for span in self.set.spans() {
            // SAFETY: the only owner is going away.
            unsafe { self.memory.free(span) };
        }
    }
}

impl fmt::Debug for FolioSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.set.fmt(f)
    }
}
