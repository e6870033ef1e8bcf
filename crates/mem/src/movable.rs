//! A folio that may lie in scratch.

use core::ops::{Deref, DerefMut};

use crate::{AllocError, Block, Folio};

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

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Movable {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
