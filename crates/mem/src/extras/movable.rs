//! A folio that may lie in scratch.
//!
//! Scratch is lent to data that can move, and nothing in scratch can be preserved. A separate type
//! for such data lets the compiler enforce that: a [`Movable`] cannot be preserved until it has
//! been *pinned*, which moves it out of scratch and turns it into a plain [`Folio`].

use core::ops::{Deref, DerefMut};

use crate::{AllocError, Block, Folio, Memory, Order, Pool};

/// Owns one block that may lie in scratch. It has to be pinned before it can be preserved.
#[derive(Debug)]
pub struct Movable(Folio);

impl Memory {
    /// Allocates a movable block, in scratch if there is room.
    pub fn alloc_movable(&'static self, order: Order) -> Result<Movable, AllocError> {
        self.folio_from(order, Pool::Movable, None).map(Movable::from)
    }
}

impl Movable {
    /// Where the content lies at present. That changes when the content is moved.
    pub fn block(&self) -> Block {
        self.0.block()
    }

    /// Whether the content lies in scratch, so that pinning would have to copy it.
    pub fn is_in_scratch(&self) -> bool {
        self.0.memory().scratch().overlaps(self.block().span())
    }

    /// If the content lies in scratch, copies it to a new folio outside scratch and frees the old
    /// one. The new folio is on the same node if that node has room.
    pub fn evacuate(&mut self) -> Result<(), AllocError> {
        let memory = self.0.memory();
        if self.is_in_scratch() {
            let mut copy =
                memory.alloc_folio_on(self.0.order(), memory.ram().node_of(self.block().span()))?;
            copy.copy_from_slice(&self.0);
            self.0 = copy;
        }
        Ok(())
    }

    /// Moves the content out of scratch and returns it as a folio, which never moves. If there is
    /// no memory for the copy, the error holds this handle unchanged.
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

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Movable {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
