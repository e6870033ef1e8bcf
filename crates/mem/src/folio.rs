//! The owner of one block of pages.
//!
//! An allocator that hands out bare addresses cannot keep its caller from freeing a block twice, or
//! from using it after it was freed. A handover adds a third mistake: freeing a block that has been
//! promised to the next kernel. So an allocated block is owned by a handle, as a `Box` owns its
//! content, and the compiler rules these mistakes out. The handle is called a [`Folio`], which is
//! Linux's word for a block that is treated as one unit.
//!
//! Folios come from [`Memory`], the kernel's one page allocator behind a lock. To preserve a folio,
//! its owner has to give the handle up, so nobody is left who could free the block. When the next
//! kernel restores the block, it makes a new handle with [`Folio::from_raw`].

use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};

use crate::{Block, Frame, Memory, Order, Pages};

/// Owns one block of pages. A folio can be read and written as a slice of bytes, and dropping it
/// frees the block. It gets both abilities from the [`Pages`] inside it, which is the same kind of
/// handle for a run of any length.
///
/// A folio cannot be freed twice:
///
/// ```compile_fail,E0382
/// # let machine = baton_sim::Machine::new(64 << 20);
/// let folio = machine.cold_boot().alloc_folio(baton_mem::Order::PAGE).unwrap();
/// drop(folio);
/// drop(folio);
/// ```
#[derive(Debug)]
pub struct Folio(pub(crate) Pages);

impl Folio {
    /// Makes a handle that owns `block`.
    ///
    /// # Safety
    /// 1. The block is RAM of `memory`, and is not free in its allocator.
    /// 2. Nothing else owns or borrows any page of the block.
    pub unsafe fn from_raw(memory: &'static Memory, block: Block) -> Self {
        Self(Pages { memory, span: block.span() })
    }

    /// Gives up the handle without freeing the block, which stays allocated.
    pub fn into_raw(self) -> Block {
        ManuallyDrop::new(self).block()
    }

    /// The memory that the folio was allocated from.
    pub fn memory(&self) -> &'static Memory {
        self.0.memory
    }

    /// The folio's address and order.
    pub fn block(&self) -> Block {
        Block::first_in(self.0.span).expect("a folio has at least one page")
    }

    /// The folio's first page.
    pub fn frame(&self) -> Frame {
        self.0.span.start()
    }

    /// The folio's order.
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

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Folio {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
