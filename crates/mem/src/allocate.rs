//! The calls with which a kernel allocates pages.
//!
//! The page allocator deals in bare addresses, which anybody could copy and free twice. Each call
//! here takes pages from it and at once wraps them in a handle that owns them.
//!
//! An allocation is either *unmovable* or *movable*. Unmovable pages never lie in scratch, so they
//! can be preserved. Movable pages may lie in scratch, and their owner has to move the data when
//! the space is needed. Pages hold whatever was in them before, unless a call says otherwise.

use crate::{
    AllocError, Folio, FolioSet, Layout, Memory, Node, Order, PAGE_SIZE, Pages, Pool, Span,
};

/// An owner of movable data, which can be asked to make room in scratch.
pub trait Mover {
    /// Moves all of this owner's data that lies in the scratch within `span` to unmovable memory.
    /// If that fails, no data is lost, though some of it may have moved.
    fn evacuate(&mut self, span: Span) -> Result<(), AllocError>;
}

/// A mover that has no data, for a caller that cannot ask anybody to make room.
impl Mover for () {
    fn evacuate(&mut self, _: Span) -> Result<(), AllocError> {
        Ok(())
    }
}

impl Memory {
    /// Allocates an unmovable block. Its bytes are not cleared.
    pub fn alloc_folio(&'static self, order: Order) -> Result<Folio, AllocError> {
        self.alloc_folio_on(order, None)
    }

    /// Allocates an unmovable block on `node`, or on another node if that one has no room.
    pub fn alloc_folio_on(
        &'static self,
        order: Order,
        node: Option<Node>,
    ) -> Result<Folio, AllocError> {
        self.folio_from(order, Pool::Unmovable, node)
    }

    /// Allocates an unmovable block and fills it with zeros.
    pub fn alloc_zeroed(&'static self, order: Order) -> Result<Folio, AllocError> {
        let mut folio = self.alloc_folio(order)?;
        folio.fill(0);
        Ok(folio)
    }

    pub(crate) fn folio_from(
        &'static self,
        order: Order,
        pool: Pool,
        node: Option<Node>,
    ) -> Result<Folio, AllocError> {
        if order > Order::MAX_ALLOC {
            return Err(AllocError::BadSize);
        }
        let block = self.allocator().alloc(order, pool, node).ok_or(AllocError::OutOfMemory)?;
        // SAFETY: the allocator has just handed out the block, so there is no other owner.
        Ok(unsafe { Folio::from_raw(self, block) })
    }

    /// Allocates up to 64 folios that have between 1 and `limit` pages in all. A caller that needs
    /// much memory, but not in one piece, repeats the call until it has enough.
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
        // SAFETY: the allocator has just handed out the blocks, so there is no other owner.
        Ok(unsafe { FolioSet::from_raw(self, set) })
    }

    /// Allocates adjacent unmovable pages with room for `bytes` bytes. They lie inside `within`,
    /// and start at a multiple of `align` bytes.
    pub fn alloc_pages(
        &'static self,
        bytes: u64,
        align: u64,
        within: Span,
    ) -> Result<Pages, AllocError> {
        self.try_alloc_run(bytes, align, within, false)?.ok_or(AllocError::OutOfMemory)
    }

    /// Like [`Self::alloc_pages`], but the pages lie in scratch, which is where a loader puts the
    /// next kernel. If there is no room, `mover` is asked to clear one region after another until
    /// there is.
    pub fn alloc_scratch(
        &'static self,
        bytes: u64,
        align: u64,
        within: Span,
        mover: &mut dyn Mover,
    ) -> Result<Pages, AllocError> {
        let mut regions = self.scratch().regions().iter();
        loop {
            if let Some(pages) = self.try_alloc_run(bytes, align, within, true)? {
                return Ok(pages);
            }
            mover.evacuate(*regions.next().ok_or(AllocError::ScratchFull)?)?;
        }
    }

    /// Allocates adjacent pages, inside scratch if `scratch` is true and outside it otherwise.
    /// Returns `Ok(None)` if no such run is free.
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
        // SAFETY: the allocator has just handed out the pages, so there is no other owner.
        Ok(span.map(|span| unsafe { Pages::from_raw(self, span) }))
    }
}
