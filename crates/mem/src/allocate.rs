//! Handing memory out as owning handles.

use crate::{
    AllocError, Folio, FolioSet, Layout, Memory, Movable, Node, Order, PAGE_SIZE, Pages, Pool, Span,
};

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

impl Memory {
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
        self.folio_from(order, Pool::Unmovable, node)
    }

    /// An unmovable block full of zeros.
    pub fn alloc_zeroed(&'static self, order: Order) -> Result<Folio, AllocError> {
        let mut folio = self.alloc_folio(order)?;
        folio.fill(0);
        Ok(folio)
    }

    /// A block that may lie in scratch.
    pub fn alloc_movable(&'static self, order: Order) -> Result<Movable, AllocError> {
        self.folio_from(order, Pool::Movable, None).map(Movable::from)
    }

    fn folio_from(
        &'static self,
        order: Order,
        pool: Pool,
        node: Option<Node>,
    ) -> Result<Folio, AllocError> {
        if order > Order::MAX_ALLOC {
            return Err(AllocError::BadSize);
        }
        let block = self.allocator().alloc(order, pool, node).ok_or(AllocError::OutOfMemory)?;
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
        let set =
            self.allocator().alloc_set(limit, layout, pool, node).ok_or(AllocError::OutOfMemory)?;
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
        self.try_alloc_run(bytes, align, within, false)?.ok_or(AllocError::OutOfMemory)
    }

    /// Contiguous pages of scratch. If movable data is in the way, `mover` moves it out.
    pub fn alloc_scratch(
        &'static self,
        bytes: u64,
        align: u64,
        within: Span,
        mover: &mut dyn Mover,
    ) -> Result<Pages, AllocError> {
        let mut occupied = self.scratch().regions().iter();
        loop {
            if let Some(pages) = self.try_alloc_run(bytes, align, within, true)? {
                return Ok(pages);
            }
            mover.evacuate(*occupied.next().ok_or(AllocError::ScratchFull)?)?;
        }
    }

    fn try_alloc_run(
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
        let span = self.allocator().alloc_span(pages, align, within, scratch);
        // SAFETY: the allocator has just given the pages up.
        Ok(span.map(|span| unsafe { Pages::from_raw(self, span) }))
    }
}
