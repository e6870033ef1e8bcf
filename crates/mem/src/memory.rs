//! The page allocator behind a lock, handing out owning handles.

use alloc::collections::TryReserveError;

use spin::mutex::SpinMutex;

use crate::addr::{PAGE_SIZE, Span};
use crate::allocator::{Layout, PageAllocator, Pool, Usage};
use crate::block::{Block, Order};
use crate::handle::{Folio, FolioSet, Movable, Pages};
use crate::phys::DirectMap;
use crate::ram::{Node, Ram};
use crate::scratch::Scratch;

/// Why an allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AllocError {
    /// Too little is free, or too little in one piece.
    #[error("out of memory")]
    OutOfMemory,
    /// The size is zero, or above the largest order.
    #[error("a block cannot have that size")]
    BadSize,
    /// Scratch has no such run even with all movable data gone.
    #[error("scratch has no room")]
    ScratchFull,
}

impl From<TryReserveError> for AllocError {
    fn from(_: TryReserveError) -> Self {
        Self::OutOfMemory
    }
}

/// An owner of movable memory.
pub trait Mover {
    /// Moves all its data out of `span`, into unmovable memory. After a failure the data is
    /// whole, though some of it may have moved.
    fn evacuate(&mut self, span: Span) -> Result<(), AllocError>;
}

/// The owner of nothing.
impl Mover for () {
    fn evacuate(&mut self, _: Span) -> Result<(), AllocError> {
        Ok(())
    }
}

/// A machine's memory. There is one per kernel and it lives as long, hence `&'static self`.
pub struct Memory {
    allocator: SpinMutex<PageAllocator<'static>>,
    ram: Ram,
    scratch: Scratch,
    offset: usize,
}

impl Memory {
    /// Puts `allocator` in charge.
    ///
    /// # Safety
    /// It was built from `ram` and `scratch`. All of `ram` is mapped writable at `offset` plus its
    /// address, which is never null, and nothing else uses a page that the allocator has as free.
    pub unsafe fn new(
        allocator: PageAllocator<'static>,
        ram: Ram,
        scratch: Scratch,
        offset: usize,
    ) -> Self {
        Self { allocator: SpinMutex::new(allocator), ram, scratch, offset }
    }

    /// The RAM and its nodes.
    pub fn ram(&self) -> &Ram {
        &self.ram
    }

    /// The scratch regions.
    pub fn scratch(&self) -> &Scratch {
        &self.scratch
    }

    /// Where the direct map has the physical address `addr`.
    #[inline]
    pub fn ptr(&self, addr: u64) -> *mut u8 {
        self.offset.wrapping_add(addr as usize) as *mut u8
    }

    /// A view of all RAM, whoever owns it.
    ///
    /// # Safety
    /// Nothing writes to bytes that the view has lent out.
    pub unsafe fn view(&self) -> DirectMap<'_> {
        // SAFETY: `new` was promised the mapping, and the caller promises the rest.
        unsafe { DirectMap::new(self.offset, self.ram.spans()) }
    }

    /// An unmovable block. Like all allocations, it holds whatever was there before.
    pub fn alloc_folio(&'static self, order: Order) -> Result<Folio, AllocError> {
        self.alloc_folio_on(order, None)
    }

    /// An unmovable block on `node`, or on another node if that one has none.
    pub fn alloc_folio_on(
        &'static self,
        order: Order,
        node: Option<Node>,
    ) -> Result<Folio, AllocError> {
        self.folio(order, Pool::Unmovable, node)
    }

    /// An unmovable block full of zeros.
    pub fn alloc_zeroed(&'static self, order: Order) -> Result<Folio, AllocError> {
        let mut folio = self.alloc_folio(order)?;
        folio.fill(0);
        Ok(folio)
    }

    /// A block that may lie in scratch.
    pub fn alloc_movable(&'static self, order: Order) -> Result<Movable, AllocError> {
        self.folio(order, Pool::Movable, None).map(Movable::from)
    }

    fn folio(
        &'static self,
        order: Order,
        pool: Pool,
        node: Option<Node>,
    ) -> Result<Folio, AllocError> {
        if order > Order::MAX_ALLOC {
            return Err(AllocError::BadSize);
        }
        let block: Block =
            self.allocator.lock().alloc(order, pool, node).ok_or(AllocError::OutOfMemory)?;
        // SAFETY: the allocator has just given the block up.
        Ok(unsafe { Folio::from_raw(self, block) })
    }

    /// Folios with between 1 and `limit` pages in all: the next part of something large.
    pub fn alloc_set(
        &'static self,
        limit: u64,
        layout: Layout,
        pool: Pool,
        node: Option<Node>,
    ) -> Result<FolioSet, AllocError> {
        if limit == 0 {
            return Err(AllocError::BadSize);
        }
        let set = self
            .allocator
            .lock()
            .alloc_set(limit, layout, pool, node)
            .ok_or(AllocError::OutOfMemory)?;
        // SAFETY: the allocator has just given the blocks up.
        Ok(unsafe { FolioSet::from_raw(self, set) })
    }

    /// Contiguous unmovable pages for `bytes` bytes, inside `within`, at a multiple of `align` bytes.
    pub fn alloc_pages(
        &'static self,
        bytes: u64,
        align: u64,
        within: Span,
    ) -> Result<Pages, AllocError> {
        self.run(bytes, align, within, false)?.ok_or(AllocError::OutOfMemory)
    }

    /// Contiguous pages of scratch. If movable data is in the way, `mover` moves it out.
    pub fn alloc_scratch(
        &'static self,
        bytes: u64,
        align: u64,
        within: Span,
        mover: &mut dyn Mover,
    ) -> Result<Pages, AllocError> {
        let mut occupied = self.scratch.regions().iter();
        loop {
            if let Some(pages) = self.run(bytes, align, within, true)? {
                return Ok(pages);
            }
            mover.evacuate(*occupied.next().ok_or(AllocError::ScratchFull)?)?;
        }
    }

    fn run(
        &'static self,
        bytes: u64,
        align: u64,
        within: Span,
        scratch: bool,
    ) -> Result<Option<Pages>, AllocError> {
        if bytes == 0 {
            return Err(AllocError::BadSize);
        }
        let (pages, align) = (bytes.div_ceil(PAGE_SIZE), align.div_ceil(PAGE_SIZE).max(1));
        let span = self.allocator.lock().alloc_span(pages, align, within, scratch);
        // SAFETY: the allocator has just given the pages up.
        Ok(span.map(|span| unsafe { Pages::from_raw(self, span) }))
    }

    /// Frees pages that have no handle.
    ///
    /// # Safety
    /// The caller owns them, and gives them up.
    pub unsafe fn free(&self, span: Span) {
        self.allocator.lock().free(span);
    }

    /// The number of free pages, in scratch or not.
    pub fn free_pages(&self) -> u64 {
        self.usage(None).free
    }

    /// How many pages of `span` are free.
    pub fn free_pages_in(&self, span: Span) -> u64 {
        self.allocator.lock().free_pages_in(span)
    }

    /// The counts of one node, or of all.
    pub fn usage(&self, node: Option<Node>) -> Usage {
        self.allocator.lock().usage(node)
    }

    /// Checks the allocator's invariants, and names the first that does not hold.
    pub fn check(&self) -> Result<(), &'static str> {
        self.allocator.lock().check()
    }
}
