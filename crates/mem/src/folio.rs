//! The owner of one block.

use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};

use crate::{Block, Frame, Memory, Order, Pages};

/// One block of pages. It cannot be freed twice:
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

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Folio {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
